"""Thin Nipype interfaces over the pipeline."""
