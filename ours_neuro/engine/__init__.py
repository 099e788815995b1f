"""Split-half PCA: matrix in, numbers out. Knows no files."""
