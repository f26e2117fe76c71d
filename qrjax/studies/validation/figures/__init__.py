"""Figures that show real data beside simulated data."""
