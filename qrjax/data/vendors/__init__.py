"""The readers of the layouts that need code of their own, what they share, and LOBSTER's writer."""
