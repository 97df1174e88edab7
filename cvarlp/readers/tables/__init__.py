"""Model tables as people save them: delimited text, workbooks, JSON, Parquet, Arrow, archives and data frames.

A source opens as `Page`s, each of which may hold a table: a text file is one page, and a workbook has one for each of
its sheets. The page that holds the model becomes a `RawTable`, which has a column of cells for each role, such as the
state or the cost. The cells become labels and numbers, and then `Rows`. `_write.py` goes the other way. Read `_read.py`
first.
"""
