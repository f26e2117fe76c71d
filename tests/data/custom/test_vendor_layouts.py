"""One market on three venues, as Daily TAQ, WRDS and Polygon deliver it, and Madrid's files."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from qrjax.data.custom import vendor_layouts
from qrjax.data.files import sheets
from qrjax.data.files.sources import find_sources
from qrjax.data.reading.first_look import venue_of
from qrjax.data.tally import Drop
from tests.data.samples import (
    as_snapshots,
    as_trades,
    brief,
    events,
    lobster,
    market,
    opened,
    refused,
)

VENUES = "NPZ"
POLYGON_IDS = {"N": 10, "P": 11, "Z": 19, "D": 4}
DAY = "2025-12-01"


class Tape(NamedTuple):
    quotes: pd.DataFrame
    """Each venue's own quote, the national best with its largest size, and the sums there."""
    trades: pd.DataFrame
    volume: int


@pytest.fixture(scope="module")
def tape():
    """The best prices stay at 27.00 and 27.01, so any move that is read is an error."""
    random = np.random.default_rng(0)
    queues = np.full((2, len(VENUES)), 900)
    quotes = []
    trades = []
    time = 36_000 * 10**9
    for step in range(600):
        time += 2 * 10**6 + int(random.exponential(2e8))
        side = int(random.integers(2))
        venue = step if step < len(VENUES) else int(random.integers(len(VENUES)))
        size = min(100 * int(random.integers(1, 6)), queues[side, venue])
        if step >= len(VENUES) and (size == 0 or random.random() < 0.5):
            queues[side, venue] += 300
        elif step >= len(VENUES) and queues[side].sum() > size:
            queues[side, venue] -= size
            if random.random() < 0.4 and step > 20:
                trades.append((time, VENUES[venue], 27 + side / 100, size))
        own = queues[:, venue]
        prices = (27.0 if own[0] else 26.99, 27.01 if own[1] else 27.02)
        sizes = np.where(own > 0, own, 500)
        quotes.append((time, VENUES[venue], *prices, *sizes, *queues.max(1), *queues.sum(1)))
    names = ["time", "ex", "bid", "ask", "bids", "asks", "best_bids", "best_asks", "all_bids", "x"]
    trades = pd.DataFrame(trades, columns=["time", "ex", "price", "size"])
    return Tape(pd.DataFrame(quotes, columns=names), trades, trades["size"].sum())


def all_prints(tape):
    """With prints at the best quote that are no continuous trades, in both vendors' codes."""
    others = [
        ("D", "@", "", 0),
        ("N", "@O X", "17,9,41", 0),
        ("N", " 6  ", "8", 0),
        ("P", "@  Q", "16", 0),
        ("P", "@ Z ", "32", 0),
        ("Z", "@4 W", "10,2", 0),
        ("N", "@", "", 8),
        ("N", "@", "", 10),
        ("N", "@", "", 12),
    ]
    codes = ["ex", "tape_code", "polygon_code", "correction"]
    odd = pd.DataFrame(others, columns=codes).assign(price=27.0, size=200)
    odd["time"] = tape.trades["time"][: len(odd)] + 5_000_000
    plain = [("@", "", 0), ("@F I", "14,37,41", 0), ("", "", 1)]
    marks = pd.DataFrame([plain[n % 3] for n in tape.trades.index], columns=codes[1:])
    return pd.concat([tape.trades.join(marks), odd]).sort_values("time", ignore_index=True)


def national(tape):
    changed = tape.quotes[["best_bids", "best_asks"]].diff().ne(0).any(axis=1)
    return tape.quotes[changed]


def clock(time, form):
    return [
        form.format(t // 3600 // 10**9, t // 60 // 10**9 % 60, t // 10**9 % 60, t % 10**9)
        for t in time
    ]


def daily_taq(folder, tape, day=DAY, lot=1):
    stamp = day.replace("-", "")

    def save(kind, rows, columns):
        head = {"Time": clock(rows["time"], "{:02}{:02}{:02}{:09}"), "Exchange": rows["ex"]}
        table = pd.DataFrame(head | {"Symbol": "ABC"} | columns)
        path = folder / f"EQY_US_ALL_{kind}_{stamp}"
        path.write_text(table.to_csv(sep="|", index=False) + f"END|{stamp}|{len(table)}\n")
        return path

    rows = national(tape)
    prints = all_prints(tape)
    own = {"Bid_Price": rows["bid"], "Bid_Size": rows["bids"] // lot, "Quote_Condition": "R"}
    own |= {"Offer_Price": rows["ask"], "Offer_Size": rows["asks"] // lot}
    best = {"Best_Bid_Price": 27.0, "Best_Bid_Size": rows["best_bids"] // lot}
    best |= {"Best_Offer_Price": 27.01, "Best_Offer_Size": rows["best_asks"] // lot}
    traded = {"Sale Condition": prints["tape_code"], "Trade Volume": prints["size"]}
    traded |= {"Trade Price": prints["price"], "Sequence Number": prints.index + 1}
    traded |= {"Trade Correction Indicator": prints["correction"].map("{:02}".format)}
    return save("NBBO", rows, own | best | {"Sequence_Number": 7}), save("TRADE", prints, traded)


def wrds(rows, **columns):
    head = {"DATE": DAY, "TIME_M": clock(rows["time"], "{}:{:02}:{:02}.{:09}"), "EX": rows["ex"]}
    return pd.DataFrame(head | {"SYM_ROOT": "ABC", "SYM_SUFFIX": None} | columns)


def wrds_quotes(rows):
    own = {"BID": rows["bid"], "BIDSIZ": rows["bids"], "ASK": rows["ask"], "ASKSIZ": rows["asks"]}
    return wrds(rows, **own, QU_COND="R")


def wrds_national(tape):
    rows = national(tape)
    best = {"BEST_BID": 27.0, "BEST_BIDSIZ": rows["best_bids"]}
    return wrds_quotes(rows).assign(**best, BEST_ASK=27.01, BEST_ASKSIZ=rows["best_asks"])


def wrds_trades(tape):
    rows = all_prints(tape)
    codes = {"TR_SCOND": rows["tape_code"], "TR_CORR": rows["correction"]}
    return wrds(rows, SIZE=rows["size"], PRICE=rows["price"], **codes)


def polygon(tape):
    rows = national(tape)
    prints = all_prints(tape)
    midnight = pd.Timestamp(DAY, tz="America/New_York").value
    quotes = {"ticker": "ABC", "sip_timestamp": midnight + rows["time"], "conditions": "1,81"}
    quotes |= {"bid_price": 27.0, "bid_size": rows["best_bids"], "bid_exchange": rows.index % 3}
    quotes |= {"ask_price": 27.01, "ask_size": rows["best_asks"]}
    off = prints["ex"] == "D"
    trades = {"ticker": "ABC", "sip_timestamp": midnight + prints["time"], "trf_id": off * 201}
    trades |= {"price": prints["price"], "size": prints["size"].mask(off, 0.037)}
    trades |= {"conditions": prints["polygon_code"], "correction": prints["correction"]}
    return pd.DataFrame(quotes), pd.DataFrame(trades | {"exchange": prints["ex"].map(POLYGON_IDS)})


@pytest.fixture(scope="module")
def expected(tape):
    return events([wrds_national(tape), wrds_trades(tape)], tick=0.01)


def test_the_national_best_has_every_lit_trade_and_no_other(tape):
    dataset = opened([wrds_national(tape), wrds_trades(tape)], tick=0.01)
    table = dataset.to_frame()
    trades = table[table["kind"] == "trade"]
    assert trades["time_ns"].tolist() == tape.trades["time"].tolist()
    assert trades["size"].tolist() == tape.trades["size"].tolist()
    assert (set(table["bid_price"]), set(table["ask_price"])) == ({2700}, {2701})
    dropped = dataset.account.dropped
    assert dropped["hidden or off-book trade"] == 1
    assert dropped["auction cross"] == 2  # the official open only repeats one
    assert dropped["cancelled or corrected trade"] == 3
    assert dropped["trade on special terms or reported late"] == 2
    assert dataset.notes == ()


def test_daily_taq_as_delivered(tmp_path, tape, expected):
    quotes, trades = daily_taq(tmp_path, tape)
    for given in ([quotes, trades], quotes, trades):
        assert_frame_equal(events(given, tick=0.01), expected)
    assert venue_of(find_sources([trades])[0]) == "XNYS"
    in_london = events(quotes, tick=0.01, tz="Europe/London", hours="all")
    assert (in_london["time_ns"] - expected["time_ns"] == 5 * 3600 * 10**9).all()


@pytest.mark.parametrize("lot", [100, 1])
def test_old_quotes_count_round_lots_unless_they_were_converted(tmp_path, tape, expected, lot):
    table = events(daily_taq(tmp_path, tape, "2025-10-31", lot), tick=0.01)
    assert_frame_equal(table.drop(columns="day"), expected.drop(columns="day"))


def test_polygon_as_delivered(tape, expected):
    quotes, trades = polygon(tape)
    assert_frame_equal(events([quotes, trades], tick=0.01), expected)
    lists = [[int(code) for code in text.split(",") if code] for text in trades["conditions"]]
    assert_frame_equal(events([quotes, trades.assign(conditions=lists)], tick=0.01), expected)
    refused([quotes, trades], "all venues together", publisher=10)


@pytest.mark.parametrize("rows_at_a_time", [97, 10_000])
def test_each_venues_quotes_are_consolidated(tape, monkeypatch, rows_at_a_time):
    monkeypatch.setattr(sheets, "CHUNK_ROWS", rows_at_a_time)
    table = events([wrds_quotes(tape.quotes), wrds_trades(tape)])
    assert table["filled"].sum() == tape.volume
    before = tape.quotes.set_index("time")["all_bids"].shift()
    assert table["bid_1"][4:].tolist() == before[table["time_ns"][4:]].tolist()


def test_one_venue_gets_only_its_own_trades(tape):
    quotes = wrds_quotes(tape.quotes)
    trades = wrds_trades(tape)
    table = events([quotes, trades], publisher="N")
    assert table["filled"].sum() == tape.trades.query("ex == 'N'")["size"].sum()
    refused([quotes[quotes["EX"] == "N"], trades], "book of N, and comes with trades of P, Z")


def test_a_quote_that_is_not_firm_makes_a_gap(tape):
    quotes = wrds_national(tape)
    quotes.loc[quotes.index[50], ["QU_COND", "BEST_ASK"]] = "N", 27.30
    dataset = opened([quotes, wrds_trades(tape)], tick=0.01)
    assert dataset.to_frame()["ask_price"].max() == 2701
    assert dataset.to_frame()["after_gap"].sum() == 2


def test_symbols_and_their_suffixes_choose_the_book(tape, expected):
    tables = [wrds_national(tape), wrds_trades(tape)]
    refused(tables, "no symbol XYZ in the trades. Give --symbol one of ABC", symbol="XYZ")
    both = [pd.concat([x[::2].assign(SYM_SUFFIX="B"), x]) for x in tables]
    refused(both, r"2 symbols: ABC, ABC\.B")
    assert_frame_equal(events(both, symbol="ABC", tick=0.01), expected)


def test_times_that_start_again_with_each_symbol_stay_on_their_day(tape):
    quotes = wrds_national(tape)
    times = ["04:00:00", "12:00:00", "19:59:00"]
    others = [quotes[:3].assign(SYM_ROOT=name, TIME_M=times) for name in ("AA", "AB")]
    tables = [pd.concat([*others, quotes]), wrds_trades(tape)]
    assert opened(tables, symbol="ABC", tick=0.01).notes == ()


def test_prints_without_their_conditions_are_not_trusted(tape):
    trades = wrds_trades(tape).query("TR_CORR < 2 and TR_SCOND in ['@', '@F I', '', ' 6  ']")
    trades = trades.assign(SIZE=trades["SIZE"].mask(trades["TR_SCOND"] == " 6  ", 900_000))
    table = events([wrds_national(tape), trades.drop(columns="TR_SCOND")], tick=0.01)
    assert 0.95 * tape.volume < table["filled"].sum() <= tape.volume


def plain(tape):
    quotes, trades = polygon(tape)
    trades = trades.query("exchange != 4 and correction < 2 and conditions in ['', '14,37,41']")
    names = {"sip_timestamp": "time"}
    return (
        quotes.rename(columns=names).filter(regex="time|price|size"),
        trades.rename(columns=names)[["time", "price", "size"]],
    )


def test_rows_that_quote_one_side_leave_the_other_as_it_was(tape):
    quotes, trades = plain(tape)
    sides = [quotes.assign(ask_price=0, ask_size=0), quotes.assign(bid_price=0, bid_size=0)]
    lean = pd.concat(sides).sort_index(kind="stable")
    read = events(lean, trades=trades, tick=0.01)
    right = events(quotes, trades=trades, tick=0.01)
    assert_frame_equal(read[read["kind"] != "trade"][:5], right[right["kind"] != "trade"][:5])
    assert read["after_gap"].sum() == 1


def test_dukascopy_has_the_day_first_and_greenwich_time(tape):
    quotes = plain(tape)[0]
    quotes["time"] -= quotes["time"] % 10**6
    theirs = quotes.set_axis(["Gmt time", "Bid", "BidVolume", "Ask", "AskVolume"], axis=1)
    theirs["Gmt time"] = pd.to_datetime(quotes["time"]).dt.strftime("%d.%m.%Y %H:%M:%S.%f")
    assert_frame_equal(events(theirs, tick=0.01), events(quotes, tick=0.01))


def write_madrid(folder, ticker, books, trades):
    """Books are (second, bid, its size, ask, its size, levels), and trades (second, ...)."""
    start = pd.Timestamp("2025-11-07 09:00", tz="Europe/Madrid").value // 1000
    head = {"ticker": ticker, "mic": "XMAD", "currency": "EUR"}
    rows = []
    for second, bid, bids, ask, asks, levels in books:
        time = start + round(second * 10**6)
        row = head | {"sequence": len(rows), "epoch": time + 14_000}
        row["event_timestamp"] = time if second % 1 == 0 else 0
        for n in range(levels):
            row[f"px_bid_{n}"] = round(bid - n / 100, 2)
            row[f"qty_bid_{n}"] = 50 if n else bids
            row[f"px_ask_{n}"] = round(ask + n / 100, 3)
            row[f"qty_ask_{n}"] = 50 if n else asks
        rows.append(row)
    prints = pd.DataFrame(trades, columns=["epoch", "mmt_flags", "px", "qty"]).assign(**head)
    prints["epoch"] = start + prints["epoch"] * 10**6
    for kind, table in (("QTE", pd.DataFrame(rows)), ("TRD", prints.assign(sequence=3))):
        table.to_csv(folder / f"{kind}_2025-11-07_{ticker}_XMAD_1.csv.gz", sep=";", index=False)


def test_madrid_needs_no_option(tmp_path):
    books = [
        (1, 10.2, 900, 10.2, 700, 1),  # the opening auction
        (17, 10.0, 100, 10.01, 100, 5),
        (20, 10.0, 100, 10.01, 60, 5),
        (20.5, 10.0, 130, 10.01, 60, 5),  # a row with no time of the exchange's
        (30, 10.0, 130, 10.01, 70, 5),  # an iceberg
        (40, 10.0, 100, 10.01, 70, 5),
        (50, 10.0, 800, 10.01, 70, 1),  # a volatility auction that does not cross
        (60, 10.0, 500, 999999.123, 70, 1),
        (70, 10.0, 200, 10.01, 200, 5),
        (80, 10.0, 210, 10.01, 200, 5),
    ]
    trades = [
        (17, "1O-------PH---", 10.0, 700),
        (20, "12-------PH---", 10.01, 40),
        (30, "12-------P----", 10.01, 200),
        (40, "32D---S--PH---", 10.0, 30),
        (70, "1U-------PH---", 10.0, 600),
        (75, "12---C---PH---", 10.01, 40),
        (76, "13-------PH---", 10.0, 10),
    ]
    write_madrid(tmp_path, "AAA", books, trades)
    write_madrid(tmp_path, "BBB", books[:3], trades[:2])
    right = [
        ("trade", 1, 1, 40),
        ("add", -1, 1, 30),
        ("add", 1, 1, 210),
        ("trade", 1, 1, 200),
        ("cancel", -1, 1, 30),
        ("add", -1, 1, 10),
    ]
    for given in ("*AAA*", "QTE*AAA*", "TRD*AAA*"):
        assert brief(events(tmp_path / given)) == right
    table = events(tmp_path, symbol="AAA")
    assert table["time_ns"][0] == (9 * 3600 + 20) * 10**9
    assert table["after_gap"].tolist() == [True, False, False, False, False, True]
    refused(tmp_path, "2 symbols: AAA, BBB")


@pytest.mark.parametrize("ticker", ["LOG", pytest.param("REP", marks=pytest.mark.slow)])
def test_madrid_has_the_volume_of_its_continuous_book(real_data, ticker):
    (quotes,) = real_data.glob(f"madrid/QTE*_{ticker}_*")
    (trades,) = real_data.glob(f"madrid/TRD*_{ticker}_*")
    prints = pd.read_csv(trades, sep=";")
    volume = prints["qty"][prints["mmt_flags"].str.startswith("12")].sum()
    assert 0.97 * volume < events(quotes)["filled"].sum() <= volume
    on_capture_clock = events(quotes, trades=trades, columns="time=epoch")
    assert 0.9 * volume < on_capture_clock["filled"].sum() <= volume


@pytest.mark.parametrize("first_level", [0, 1])
def test_a_new_layout_is_one_row(monkeypatch, first_level):
    pair = lobster(market(600, "mbo"), depth=5)
    usual = as_snapshots(pair)
    trades = as_trades(pair)
    patterns = {"bid_price": "x{}", "bid_size": "xn{}", "ask_price": "y{}", "ask_size": "yn{}"}
    names = {"time": "stamp"}
    for role, pattern in patterns.items():
        names |= {f"{role}_{n + 1}": pattern.format(n + first_level) for n in range(5)}
    theirs = usual.rename(columns=names).assign(phase="OPEN")
    refused(theirs, "is not market data", trades=trades)

    acme = vendor_layouts.Vendor(
        "Acme quotes",
        columns={"time": "stamp", **patterns},
        rules=(vendor_layouts.Rule("phase", "AUCTION", Drop.AUCTION),),
    )
    monkeypatch.setattr(vendor_layouts, "VENDORS", (*vendor_layouts.VENDORS, acme))
    assert_frame_equal(events(theirs, trades=trades), events(usual, trades=trades))


def test_the_example_layout_of_trades_claims_only_its_own_tables(monkeypatch):
    example = vendor_layouts.__doc__.split("`trade_size`:")[1].split("No role")[0]
    acme = eval(example.strip(), dict(vars(vendor_layouts)))
    monkeypatch.setattr(vendor_layouts, "VENDORS", (*vendor_layouts.VENDORS, acme))
    row = {"stamp": ["2024-03-04 10:00:02"], "px": 30.01, "qty": 100}
    for other, expected in (({"tkr": "ACME"}, acme), ({"side": "ask"}, None)):
        with sheets.first_rows(pd.DataFrame(row | other)) as sheet:
            assert vendor_layouts.vendor_of(sheet) == expected
