"""What an order costs: working it on many paths, and splitting its implementation shortfall."""
