"""Name what went wrong with a flagged scan, but only on direct evidence.

Each cause fits one kind of fault to the scan, and says by itself whether that fit is evident.
``lists`` gives the causes of each kind of data, the most specific first, and ``choosing`` names the
first that is evident. A scan without a cause keeps its description; see ``descriptions``.
"""
