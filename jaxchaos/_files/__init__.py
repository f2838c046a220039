"""Reading files: a series as its publisher or a spreadsheet wrote it, and a saved fit."""
