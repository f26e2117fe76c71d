"""Working one order in the book."""
