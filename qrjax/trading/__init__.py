"""Agents in the market, as pure JAX."""
