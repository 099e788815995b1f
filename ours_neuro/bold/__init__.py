"""Clean a BOLD run, and reduce it to feature maps."""
