"""`Restarted` and `Sampled`: the two methods that cross the horizon in short steps."""
