"""Tables of measures, from one file or many.

`reading.read_tables` leads the way. Each file is opened as a `Sheet` (``sheets``), parsed into
`Cells` (``cells``), made wide if it has a row for each region (``long``), and turned into a `Table`
(``measures``, ``rows``). Files of one scan's measures become tables directly (``scan_files``).
Tables of the same measures are then stacked (``stacking``), and the stacks are joined
(``joining``).
"""
