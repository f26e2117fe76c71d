"""Working one order in the book: the strategies that do it, and the agent that runs them."""
