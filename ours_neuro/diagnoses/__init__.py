"""The values of the column ``diagnosis``: how one is stored, and what each is called."""
