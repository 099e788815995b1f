"""Fit a cohort, measure new rows against it, and explain, map and rank what is found."""
