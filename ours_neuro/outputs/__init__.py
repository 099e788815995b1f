"""The results of an analysis, and the files that hold them."""
