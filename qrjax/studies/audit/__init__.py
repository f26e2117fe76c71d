"""Try to make free money in a market, and check that its costs and its variance make sense."""
