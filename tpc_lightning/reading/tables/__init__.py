"""Tables of numbers, through pandas: in text files, Excel workbooks and Parquet files.

A file becomes a `Sheet` of named columns. Its clock then puts the rows in order, as one `Table` for each series.
"""
