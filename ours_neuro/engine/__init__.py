"""Split-half PCA: a matrix in, numbers out. This package knows no files.

`planning` chooses a solver and reduces the matrix to an `embedding`. `splits` divides the rows,
a solver fits a PCA to each half, and `resampling` collects the held-out distances and the
agreement between the halves. `split_half` runs these steps on an array.
"""
