"""Numbers in, verdicts out. Checks, their calibration and the decision rules."""
