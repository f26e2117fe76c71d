"""Adversaries that learn to forecast a market, and whether real data explains what they earn."""
