"""A queue-reactive limit order book simulator for liquid stocks and futures.

Load or fit a market, run a study, and read the result with `.to_frame()` and `.plot()`.
"""

import lazy_loader

__version__ = "0.4.0"

__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in _names if name not in ("gym", "gymnax")]  # which need extras
