"""Compare scans with each other, to find wrong labels, changes within a person, and copies.

The identity check runs where people have several scans. It has four parts, in this order:

- ``fingerprints`` reduces each scan to the fine detail that tells people apart.
- ``similarity`` compares the fingerprints, and learns from the cohort how alike two scans are
  within a person and between people.
- ``relabelling`` looks for the swaps, wrong labels and doubled ids that would fit far better.
- ``identity_check`` runs those three, and turns what they find into statistics and diagnoses.

``copies`` needs no labels. It confirms that one scan is a processed copy of another.
"""
