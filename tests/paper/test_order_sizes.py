"""Which of a strategy's orders the paper's market is said not to hold for."""

import warnings
from types import SimpleNamespace

import numpy as np
import pytest

from qrjax.engine.running.job import Summary
from qrjax.paper.order_sizes import SizeCounter, check_order_sizes


def warned(market, *, size, orders, fills, fill, made=0):
    """Of one path that sent `orders` of `size`, of which `fills` took `fill` shares each."""

    def wide(shares):
        return SimpleNamespace(to_int=lambda: np.array([shares]))

    account = SimpleNamespace(
        roots=np.array([fills * (fill / market.mes[0]) ** 0.5]),
        taken=wide(fills * fill),
        sent=wide(orders * size),
        orders=np.array([orders]),
        largest_quote=np.array([0]),
    )
    counts = SizeCounter.of(market).summarise(account).sums
    volumes = {"taker_volume": [np.array([fills * fill])], "maker_volume": [np.array([made])]}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        check_order_sizes(market, Summary(counts, volumes))
    return " ".join(str(x.message) for x in caught)


@pytest.mark.parametrize(
    "path",
    [
        pytest.param({"size": 100, "fills": 2, "fill": 100, "made": 20_000}, id="late round lots"),
        pytest.param({"size": 600, "fills": 50, "fill": 37}, id="partly filled"),
        pytest.param({"size": 50_000, "fills": 50, "fill": 600}, id="cut to the matched size"),
        pytest.param({"size": 1, "fills": 0, "fill": 0, "made": 300}, id="never takes"),
    ],
)
def test_orders_that_were_not_sent_are_not_named(msft, path):
    assert warned(msft, orders=500, **path) == ""


def test_odd_lots_are_named_with_the_size_to_send(msft):
    message = warned(msft, size=2, orders=500, fills=500, fill=2)
    assert "of about 2 shares" in message
    assert "about 600 shares" in message
    assert "Send orders of about that size" in message
    assert "quote" not in message


def test_odd_lots_are_named_beside_passive_volume(msft):
    message = warned(msft, size=2, orders=500, fills=400, fill=2, made=8000)
    assert "of about 2 shares" in message
    assert "quote that crosses the spread" in message
