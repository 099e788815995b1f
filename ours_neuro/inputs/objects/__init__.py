"""Images, arrays and data frames that are given from Python, made to be read as files are."""
