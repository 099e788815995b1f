"""One file per family of checks. ``detection/kinds.py`` lists which run on what."""
