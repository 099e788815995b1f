"""A BOLD run in, one map out."""
