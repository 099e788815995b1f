"""Prepare a cohort for the PCA: covariates, subgroups, scaling and the coding of columns.

- A table's columns first become features (``columns.py``, with ``skew.py`` and ``quality.py``).
- Dense maps are searched for subgroups (``subgroups.py``, with ``sampler.py`` and ``gaps.py``).
- The covariates become a design matrix (``covariates.py``), to which the sites found are added.
- Each feature is centred, freed of the design's effects and scaled (``preprocessing.py``).

The cohort still holds its failures at this point, so the estimates are robust ones. They are saved
with the model, so that new rows can be prepared in the same way.
"""
