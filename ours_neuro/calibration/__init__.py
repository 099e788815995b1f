"""Fit null distributions to a cohort, and turn the checks' statistics into p-values.

No check knows in advance what its statistic looks like in a sound scan, because that depends on
the scanner and the pipeline. So the nulls are estimated from the cohort itself, in ways that its
failures hardly affect. Start with ``significance.py``, which combines three kinds of evidence:

- ``tail_null.py`` asks how rare each statistic is. This makes outliers.
- ``absolute_thresholds.py`` asks whether a difference is too large for any cohort. This makes
  outliers too.
- ``empirical_null.py`` asks how bad a row is in a few checks together. This makes extreme rows.
"""
