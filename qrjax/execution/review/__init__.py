"""The review after the trade: real fills against the market's data and against the model."""
