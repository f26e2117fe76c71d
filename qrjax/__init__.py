"""A queue-reactive limit order book simulator for large-tick assets."""
