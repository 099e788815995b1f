"""Kinds of data, their preprocessing, the fit and the two rules."""
