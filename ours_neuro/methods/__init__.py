"""Second opinions: OGK, the forward search and total least squares influence."""
