"""Prepare a cohort for the PCA: covariates, subgroups, scaling and the coding of columns."""
