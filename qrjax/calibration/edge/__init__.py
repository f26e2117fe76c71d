"""What a simple forecast of the price earns on a market's own data."""
