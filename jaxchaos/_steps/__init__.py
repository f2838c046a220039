"""`Restarted`: short expansions in a row, from a compressed law."""
