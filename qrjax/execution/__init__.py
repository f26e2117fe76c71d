"""Executing an order. The names exported here are the algorithms that `qrjax.costs` takes.

The package follows an order from its instructions to its effect on the price:

| Where            | What                                                                       |
|------------------|----------------------------------------------------------------------------|
| `algorithms.py`  | TWAP, VWAP and the rest. Each turns an order into a strategy.              |
| `working/`       | The JAX code that works an order in the book, and books its fills.         |
| `cost/`          | `qrjax.costs`: what the order pays against its arrival price, and for what.|
| `schedule/`      | `qrjax.schedule`: the best trade-off of that cost against its risk.        |
| `basket/`        | `qrjax.basket`: a table of orders, as one programme.                       |
| `review/`        | `qrjax.tca`: a desk's real fills, against the data and the model.          |
| `impact/`        | `qrjax.impact` and `qrjax.match_impact`: how a metaorder moves the price.  |
| `exposure.py`    | How far several orders share their risk.                                   |
| `uncertainty.py` | The range that stands beside every cost.                                   |
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
