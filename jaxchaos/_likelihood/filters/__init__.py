"""The likelihood of a state that is hidden or seen through noise, by a filter."""
