"""The validation report and its figures."""
