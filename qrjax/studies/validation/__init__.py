"""The same statistics on real and on simulated events."""
