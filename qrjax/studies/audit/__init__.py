"""Try to make free money in a market, and check that its costs and its variance make sense.

`study.py` runs the checks and gives the verdict, and `check.py` holds what they share.

| File | What it asks |
|---|---|
| `round_trips.py`, `search.py` | Does a known trick, or the best schedule of a search, pay? |
| `blocks.py` | Is a trader of blocks paid by its own impact? |
| `session.py` | Do round trips or blocks pay at some time of day? |
| `forecasters.py`, `edges.py` | Does a forecast earn more here than in real data? |
| `costs.py` | Does an order's cost depend on its size and speed, and not on its slicing? |
| `variance.py` | Is the price a random walk? |
"""
