"""Read connectivity matrices and parcel time series, and decide for a cohort what they hold.

``reading`` turns one file into a ``LabelledBlock``, and ``edges`` turns a block into edges.
``cohort`` settles what no single file can show. The file classes are in ``formats.parcels``.
"""
