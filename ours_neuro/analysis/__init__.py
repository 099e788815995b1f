"""The steps of each command: load, fit, classify and write. Every front end calls these.

Each command has a ``plan_*`` function, which opens the inputs and returns a ``steps.Job`` that can
then be run. The steps that follow the loading are shared, and are in ``steps.py``.
"""
