"""Monte Carlo studies of a market."""
