"""The best schedule for an order: found on a smooth model, and confirmed in the book."""
