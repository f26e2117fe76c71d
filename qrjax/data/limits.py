"""Bounds on input. Each lies far above real use and turns a runaway into a quick refusal."""

LINE_BYTES = 1 << 20
"""The longest line of text. A row of 200 LOBSTER levels takes 6 kB."""

FILE_BYTES = 1 << 40
"""The largest size of one file after decompression."""

EXPANSION = 5_000
"""The largest factor by which a file may expand. Real books compress by 10 to 200."""

EXPANSION_GRACE_BYTES = 1 << 26
"""Anything may expand to this size, whatever the ratio."""

DAY_EVENTS = 30_000_000
"""The most events in a day, which is held in memory whole at about 110 bytes an event."""

BURST_ROWS = 2_000_000
"""The most rows in one update of the book. The snapshot of a busy future takes 20,000."""

QUEUE_SHARES = (1 << 31) - 1
"""The most shares at one price. Books are held in 32 bits, which makes reading them faster."""

LOBSTER_PATHS = 20_000
"""The most paths in one export. Each takes a weekday of this century."""

RESTING_ORDERS = 10_000_000
"""The most orders in one instrument's book at one time."""
