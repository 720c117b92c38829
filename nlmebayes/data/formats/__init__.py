"""The file formats behind `read_data`. Messages here call the file "it", and `read_data` adds its name.

Text files and workbooks become a `Grid` of text, in which the header is found and the cells are converted.
Stata, SAS and Parquet files state their own names and types.
"""
