"""Published methods beside split-half PCA.

The second opinions are critical limits, OGK, the MCD, the forward search and total least squares.
`corrmax` divides a distance among the columns, and `group_model` measures each scan's influence.
"""
