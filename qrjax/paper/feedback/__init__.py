"""Calibrating the paper's feedback, by likelihood or to a curve.

For the likelihood of appendix E, `flows` prepares the data, `likelihood` is the function itself,
`maximise` finds its top, and `fit` says how far that can be trusted. `matching` fits a curve.
"""
