import numpy as np

from qrjax.engine.running.columns import event_columns
from qrjax.model.events import ASK, TRADE


def purchases(*rows):
    """Each is (nanoseconds, size, shares at the ask)."""
    words = [
        [0, ns, TRADE, ASK, 1, size, 10, 11, 5, 5, 5, 5, ask, 5, 5, 5] for ns, size, ask in rows
    ]
    return np.array(words, np.int32).reshape(-1, 16)


def test_trades_of_one_instant_are_one_sweep_only_within_a_path():
    first = purchases((1, 2, 5), (7, 3, 3), (7, 9, 4))
    second = purchases((7, 1, 5), (8, 6, 5))
    columns = event_columns([purchases(), first, purchases(), second, purchases()])
    assert columns["time_ns"].tolist() == [1, 7, 7, 8]
    assert columns["size"].tolist() == [2, 12, 1, 6]
    assert columns["filled"].tolist() == [2, 7, 1, 5]
    assert columns["ask_1"].tolist() == [5, 3, 5, 5]
