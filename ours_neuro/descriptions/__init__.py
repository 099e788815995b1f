"""Say what was measured in a flagged scan: what differs, by how much, over what extent and where.

A description is a measurement, so it hints at no cause. ``causes`` builds on the same ``Scan`` and
the same words for a location.
"""
