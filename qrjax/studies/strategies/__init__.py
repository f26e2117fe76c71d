"""Strategies on many paths: judging, optimising and debugging them."""
