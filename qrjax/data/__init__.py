"""Market data: vendors' files in, the event table out. The manual is docs/data.md."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
