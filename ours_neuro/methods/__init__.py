"""Second opinions: critical limits, OGK, the forward search and total least squares."""
