"""Market data: vendors' files in, the event table out. The manual is docs/data.md."""

from qrjax.data.account import Account
from qrjax.data.dataset import Dataset, Day
from qrjax.data.lobster_export import write_lobster
from qrjax.data.opening import open_days, read_events
from qrjax.data.writing import write_events

__all__ = ["Account", "Dataset", "Day", "open_days", "read_events", "write_events", "write_lobster"]
