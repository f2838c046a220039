"""The noise of a short step between walls, and the record of what they absorb."""
