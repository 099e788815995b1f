"""Matrix in, numbers out. Solvers, splits and Dask execution; knows no files."""
