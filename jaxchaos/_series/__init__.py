"""Reading a time series from a text file as its publisher or a spreadsheet wrote it."""

from ._read import Series, read_series

__all__ = ["Series", "read_series"]
