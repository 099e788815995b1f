"""Second opinions: critical limits, OGK, the MCD, the forward search and total least squares."""
