"""Agents in the market, as pure JAX: built-in strategies, races and environments to learn in."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
