"""Tying a market to a fair price: from its data in `fit`, or by a stated volatility in `anchor`."""
