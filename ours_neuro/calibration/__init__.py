"""Fit null distributions to a cohort, and turn the checks' statistics into p-values."""
