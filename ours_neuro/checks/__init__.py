"""The checks, each of which measures one property of every row.

``base.py`` says what a check is, ``row.py`` what it gets to see, and ``measuring.py`` runs the
checks. Most other files hold one family of checks. ``model/kinds.py`` lists which checks run on
which kind of data, and ``calibration`` turns their statistics into p-values.
"""
