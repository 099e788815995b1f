"""Find bad or unusual brain scans with split-half PCA."""
