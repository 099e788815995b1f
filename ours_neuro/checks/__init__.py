"""One file per family of checks. ``model/kinds.py`` lists which run on what."""
