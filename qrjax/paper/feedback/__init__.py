"""Fitting the paper's feedback, by likelihood or to a curve."""
