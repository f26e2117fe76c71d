"""Market data: vendors' files in, the event table out. The manual is docs/data.md.

A reading begins in `opening`, with the user's `options`, and `reading/` drives it. `files/` turns
bytes into cells. `vendors/` or `custom/` turns cells into a feed of books and trades, and `events/`
turns that into the rows of the event `table`, within the `hours`. `tally` accounts for every row.
The result is a `dataset`, which `writing` can store. `user_tables/` reads small tables such as
schedules.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
