"""Turn a fit's numbers into verdicts: each row's category, score and reason.

``rules.py`` chooses between the default rule (``calibrated_rule.py``) and the published one
(``published_rule.py``). Either gives a ``RowVerdicts``, and so does each method in
``second_opinions.py``. The user's fixed limits (``limits.py``) are applied on top of those.
Nothing here reads a scan, so saved results can be classified again with other options.
"""
