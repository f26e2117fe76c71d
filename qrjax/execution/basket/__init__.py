"""A table of orders, each in its own market."""
