"""What an order will cost, and how to trade it."""
