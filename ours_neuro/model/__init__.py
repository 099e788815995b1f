"""The types that the fit, the identity check and the verdicts share."""
