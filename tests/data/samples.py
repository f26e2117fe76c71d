"""Small markets in each vendor's layout, written by the tests themselves."""

import datetime as dt
import functools
import re
import types
import warnings
from pathlib import Path

import databento_dbn as dbn
import numpy as np
import pandas as pd
import pytest

from benchmarks.generated_days import generate, with_times
from qrjax.data import open_days
from qrjax.errors import QrjaxError, QrjaxWarning
from tests.reference.readers import books_from_orders

CASES = Path(__file__).parent / "cases"
DATE = dt.date(2024, 3, 4)
CASES = Path(__file__).parent / "cases"
UNDEFINED = 2**63 - 1


def opened(sources, **options):
    """`open_days`, with its warnings left in `notes`, and a check that its account adds up."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", QrjaxWarning)
        dataset = open_days(sources, **{"cache": False} | options)
    account = dataset.account
    assert account.rows - sum(account.dropped.values()) + account.extra == account.events
    assert account.events == sum(day.events for day in dataset.days)
    return dataset


def events(sources, **options):
    return opened(sources, **options).to_frame()


def brief(table):
    return list(table[["kind", "side", "level", "size"]].itertuples(index=False, name=None))


@functools.cache
def _flow(rows, schema, seed):
    return generate(rows, schema=schema, seed=seed)


def market(rows=600, schema="mbp-10", date=DATE, seed=0):
    return with_times(_flow(rows, schema, seed), date, seed=seed)


def orders(*rows, start="2024-03-04 15:00:00.000000001", step="1000003ns"):
    """An MBO frame from rows of (tick of the clock, action, side, price, size, id[, flags])."""
    names = ["clock", "action", "side", "price", "size", "order_id", "flags"]
    frame = pd.DataFrame([(*row, 128)[:7] for row in rows], columns=names)
    time = pd.Timestamp(start, tz="UTC") + frame.pop("clock") * pd.Timedelta(step)
    return frame.assign(ts_event=time, symbol="SYN", publisher_id=2, instrument_id=7)


def snapshot(bids, asks):
    """Rows for `orders` that open a book, with ids from 1: bids first."""
    quotes = [("B", *quote) for quote in bids] + [("A", *quote) for quote in asks]
    adds = [(0, "A", *quote, n + 1, 32) for n, quote in enumerate(quotes)]
    return [(0, "R", "N", np.nan, 0, 0, 32), *adds]


def by_price(mbo, depth=10):
    """The MBP-10 layout of an MBO frame, with a row for each of its rows."""
    records = mbo[["action", "side", "price", "size", "order_id"]].itertuples(index=False)
    padding = [(np.nan, 0)] * depth
    books = np.array(
        [[(s + padding)[:depth] for s in b] for b in books_from_orders(records, depth)]
    )
    columns = {}
    for level in range(depth):
        for at, side in enumerate(("bid", "ask")):
            columns[f"{side}_px_{level:02}"] = books[:, at, level, 0]
            columns[f"{side}_sz_{level:02}"] = books[:, at, level, 1].astype(int)
    return mbo.drop(columns="order_id").assign(**columns)


def lobster(mbo, depth=10):
    """The (messages, book) frames of a Nasdaq-like MBO frame that has no modifies."""
    rows = by_price(mbo, depth).assign(order_id=mbo["order_id"])
    executed = rows["action"].shift() == "F"
    hidden = (rows["action"] == "T") & (rows["side"] == "N")
    code = np.select([hidden, executed, rows["action"] == "A", rows["action"] == "C"], [5, 4, 1, 3])
    rows = rows[code > 0]
    code = code[code > 0]
    local = rows["ts_event"].dt.tz_convert("America/New_York")
    seconds = (local - local.dt.normalize()).astype("int64") / 1e9
    price = (rows["price"] * 1e4).round().astype(int)
    direction = np.where(rows["side"] == "B", 1, -1)
    columns = [seconds, code, rows["order_id"], rows["size"], price, direction]
    book = []
    for level in range(depth):
        for side, empty in (("ask", 9999999999), ("bid", -9999999999)):
            prices = (rows[f"{side}_px_{level:02}"] * 1e4).round().fillna(empty).astype(int)
            book += [prices, rows[f"{side}_sz_{level:02}"]]
    return tuple(pd.DataFrame(dict(enumerate(map(np.asarray, c)))) for c in (columns, book))


def write_pair(folder, pair, suffix=".csv", stem="SYN_2024-03-04_34200000_57600000", **options):
    paths = [folder / f"{stem}_{role}_10{suffix}" for role in ("message", "orderbook")]
    for frame, path in zip(pair, paths, strict=True):
        frame.to_csv(path, **{"header": False, "index": False, "float_format": "%.9f"} | options)
    return paths


def raw(frame):
    """Integer prices and times, as in a batch download."""
    fixed = {
        name: [UNDEFINED if np.isnan(price) else round(price * 1e9) for price in frame[name]]
        for name in frame
        if name == "price" or "_px_" in name
    }
    times = {name: frame[name].astype("int64") for name in ("ts_event", "ts_recv") if name in frame}
    return frame.assign(**fixed, **times)


def dbn_bytes(frame, version=3, live=False):
    """Encoded by Databento's own library. A `live` recording names its symbol in a record."""
    by_order = "order_id" in frame
    is_top = "bid_px_01" not in frame
    by_price = dbn.Schema.MBP_1 if is_top else dbn.Schema.MBP_10
    day = frame["ts_event"].iloc[0].date()
    interval = types.SimpleNamespace(start_date=day, end_date=day + dt.timedelta(9), symbol="7")
    metadata = dbn.Metadata(
        dataset="XNAS.ITCH",
        start=0,
        stype_in=dbn.SType.RAW_SYMBOL,
        stype_out=dbn.SType.INSTRUMENT_ID,
        schema=None if live else dbn.Schema.MBO if by_order else by_price,
        mappings=[] if live else [types.SimpleNamespace(raw_symbol="SYN", intervals=[interval])],
        version=version,
    )
    records = [metadata.encode()]
    if live:
        kind = dbn.SType.RAW_SYMBOL
        records.append(bytes(dbn.SymbolMappingMsg(0, 7, 0, kind, "SYN", kind, "SYN", 0, 0)))
        records.append(bytes(dbn.SystemMsg(0, "Heartbeat")))
    for row in raw(frame).to_dict("records"):
        names = ("publisher_id", "instrument_id", "ts_event", "ts_recv", "price", "size", "flags")
        fields = {name: row[name] for name in names}
        fields |= {"action": dbn.Action(row["action"]), "side": dbn.Side(row["side"])}
        if by_order:
            records.append(bytes(dbn.MBOMsg(order_id=row["order_id"], **fields)))
        else:
            parts = ("bid_px", "ask_px", "bid_sz", "ask_sz")
            levels = [
                dbn.BidAskPair(**{p: row[f"{p}_{n:02}"] for p in parts})
                for n in range(1 if is_top else 10)
            ]
            message = (
                dbn.MBP1Msg(depth=0, levels=levels[0], **fields)
                if is_top
                else dbn.MBP10Msg(depth=0, levels=levels, **fields)
            )
            records.append(bytes(message))
    return b"".join(records)


def transcoded(data, path, encoding, pretty):
    """DBN as csv or json, written by Databento's own library."""
    with path.open("wb") as file:
        transcoder = dbn.Transcoder(
            file, dbn.Encoding(encoding), dbn.Compression.NONE, pretty, pretty, map_symbols=True
        )
        transcoder.write(data)
        transcoder.flush()
        del transcoder
    return path


def _instants(messages, date):
    midnight = pd.Timestamp(date, tz="America/New_York").value
    return midnight + (messages[0] * 1e9).round().astype("int64")


def as_trades(pair, date="2024-03-04"):
    """The executions of a LOBSTER pair, hidden ones too, with no side."""
    rows = pair[0][pair[0][1].isin([4, 5])]
    return pd.DataFrame({"time": _instants(rows, date), "price": rows[4] / 1e4, "size": rows[3]})


def as_snapshots(pair, date="2024-03-04"):
    fields = ("ask_price", "ask_size", "bid_price", "bid_size")
    names = [f"{field}_{n + 1}" for n in range(pair[1].shape[1] // 4) for field in fields]
    book = pair[1].set_axis(names, axis=1)
    prices = {n: book[n].where(book[n].abs() < 9999999999) / 1e4 for n in names if "price" in n}
    return pd.concat([_instants(pair[0], date).rename("time"), book.assign(**prices)], axis=1)


def as_updates(pair, date="2024-03-04"):
    """A row for each level that differs from the book before, with its new total.

    In all three forms, the index is the number of the message.
    """
    books = pair[1].to_numpy()
    times = _instants(pair[0], date).to_numpy()
    found = []
    for side, at in (("bid", 2), ("ask", 0)):
        prices = books[:, at::4]
        sizes = books[:, at + 1 :: 4]
        old_prices, old_sizes = (np.vstack([0 * x[:1], x[:-1]]) for x in (prices, sizes))
        same = prices[:, :, None] == old_prices[:, None]
        gone = ~same.any(axis=1) & (old_sizes > 0)
        changed = ((same * old_sizes[:, None]).sum(axis=2) != sizes) & (sizes > 0)
        for cells, price, size in ((gone, old_prices, 0 * sizes), (changed, prices, sizes)):
            row = np.nonzero(cells)[0]
            columns = {"time": times[row], "side": side, "price": price[cells] / 1e4}
            found.append(pd.DataFrame(columns | {"size": size[cells]}, index=row))
    return pd.concat(found).sort_index(kind="stable")


def refused(sources, message, **options):
    with pytest.raises(QrjaxError, match=message):
        opened(sources, **options)


def warned(sources, message, **options):
    """The dataset, once one of its notes is seen to match."""
    dataset = opened(sources, **options)
    assert any(re.search(message, note) for note in dataset.notes), dataset.notes
    return dataset
