"""The model in pure JAX: the book, the draw of its next event, and what influences that draw."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
