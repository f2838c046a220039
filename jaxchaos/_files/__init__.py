"""Reading files: a series as its publisher or a spreadsheet wrote it, and a saved fit.

`read_series` leads a file through these steps:

1. `text` unpacks the bytes and decodes them into lines. `workbook` gives a sheet's cells instead,
   which the program `workbook_process` reads for it.
2. `find_table` splits the lines into cells, and finds the header and the data: a `table.Table`.
3. `layout` tells which columns hold the values, the time and the labels of several series. For the
   time it asks `time_columns`, and `time_parts` where several columns make up one time.
4. `values` turns a column into numbers, without the codes that stand for a missing value.
5. `times` turns the columns of the time into numbers, sorts the rows, and makes `ts`.

The steps share the modules that know spellings: `numbers`, `column_names`, `clocks` (times of day
and zones), `dates` and `coded_dates` (numbers that stand for dates).

The reader's rules are heuristics. It takes a choice that the file makes likely and reports it in
`notes`, a list that the steps append to. Where two readings are about as likely, it raises a
ValueError that names the option that settles it.

`saved_fit` stands apart: it holds the format of the JSON file in which a fit is saved.
"""
