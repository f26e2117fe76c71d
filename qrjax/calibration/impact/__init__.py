"""Fitting an anchored market's impact law to a desk's past orders."""
