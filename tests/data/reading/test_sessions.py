"""The hours that are read when none are given, and the session that a fit then has."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import qrjax
from qrjax.calibration.anchoring.intraday import fit_profile, flat_profile
from qrjax.data import open_days
from qrjax.data.dataset import check_units
from qrjax.data.opening import open_for
from qrjax.errors import QrjaxError
from tests.data.samples import as_snapshots, as_trades, events, lobster, market, opened, write_pair

NEW_YORK = "America/New_York"


def quotes(*stretches, tz=None, **columns):
    """Best quotes whose bid queue changes on each row. A stretch is a start, a stop and a step.

    The times are on the clock of `tz`, and are written in UTC. Without it they have no zone.
    """
    times = pd.DatetimeIndex(
        np.concatenate(
            [pd.date_range(start, stop, freq=step)[:-1] for start, stop, step in stretches]
        )
    )
    if tz:
        times = times.tz_localize(tz).tz_convert("UTC")
    book = {"bid_price": 30.0, "bid_size": 500 + 100 * (np.arange(len(times)) % 2)}
    return pd.DataFrame({"time": times, **book, "ask_price": 30.01, "ask_size": 500, **columns})


def on(date, *hours, step="10s"):
    return [(f"{date} {part[:5]}", f"{date} {part[6:]}", step) for part in hours]


def read(days):
    """The stretches of each day's events, to the nearest minute."""
    table = days.to_frame()
    stretches = table.groupby(table["after_gap"].cumsum())["time_ns"].agg(["first", "last"])
    minutes = (stretches / 60e9).round().astype(int) % 1440
    return ",".join(
        f"{a // 60:02}:{a % 60:02}-{b // 60:02}:{b % 60:02}" for a, b in minutes.to_numpy()
    )


@pytest.mark.parametrize(
    ("mic", "tz", "date", "session"),
    [
        ("XMAD", "Europe/Madrid", "2025-11-07", "09:00-17:30"),
        ("XMAD", "Europe/Madrid", "2024-12-24", "09:00-14:00"),
        ("XLON", "Europe/London", "2024-12-31", "08:00-12:30"),
        ("XNAS", NEW_YORK, "2024-11-29", "09:30-13:00"),
        ("XHKG", "Asia/Hong_Kong", "2024-03-04", "09:30-12:00,13:00-16:00"),
        ("XHKG", "Asia/Hong_Kong", "2024-12-24", "09:30-12:00"),
        ("XTKS", "Asia/Tokyo", "2024-11-01", "09:00-11:30,12:30-15:00"),
        ("XTKS", "Asia/Tokyo", "2024-11-05", "09:00-11:30,12:30-15:25"),
        ("XSHG", "Asia/Shanghai", "2023-07-03", "09:30-11:30,13:00-14:57"),
    ],
)
def test_a_named_venue_gives_the_zone_and_that_days_session(mic, tz, date, session):
    days = opened(quotes(*on(date, "07:00-19:00"), tz=tz, mic=mic))
    assert (read(days), days.tz) == (session, tz)
    assert f"{tz} (the session of X" in str(days.account)


def test_a_session_over_midnight_starts_on_the_evening_before():
    # The clocks go forward on this Sunday, and orders come in before the week opens.
    book = quotes(("2024-03-10 15:00", "2024-03-11 16:30", "20s"), tz="America/Chicago", mic="XCME")
    for tz in (None, "UTC"):
        days = opened(book, tz=tz)
        assert [(day.day, day.events) for day in days.days] == [(20240311, 23 * 180 - 1)]


def test_hours_without_a_zone_are_on_the_venues_clock():
    book = quotes(*on("2025-11-07", "07:00-19:00"), tz="Europe/Madrid", mic="XMAD")
    assert read(opened(book, hours="10:00-11:00")) == "10:00-11:00"
    assert read(opened(book, tz="UTC")) == "08:00-16:30"
    assert read(opened(book, hours="paper")) == "09:30-17:00"


def test_a_window_keeps_its_distance_from_any_early_close():
    london = quotes(*on("2024-12-24", "07:00-19:00"), tz="Europe/London")
    assert read(opened(london, tz="Europe/London", hours="08:05-16:25")) == "08:05-12:25"
    book = quotes(*on("2024-11-29", "07:00-19:00"), tz=NEW_YORK, mic="XNYS")
    assert read(opened(book, hours="09:30-16:15")) == "09:30-13:15"
    assert read(opened(book, hours="08:00-18:00")) == "08:00-18:00"


def with_extended_hours(date, close="16:00"):
    early, late = on(date, "04:00-09:30", f"{close}-20:00", step="2min")
    return [early, *on(date, f"09:30-{close}"), late]


@pytest.mark.parametrize("tz", [None, NEW_YORK])
def test_us_trading_that_names_no_venue_loses_its_extended_hours(tz):
    stretches = with_extended_hours("2024-11-27") + with_extended_hours("2024-11-29", "13:00")
    assert read(opened(quotes(*stretches, tz=tz))) == "09:30-16:00,09:30-13:00"


@pytest.mark.parametrize(
    "session", ["09:00-17:30", "09:15-15:30", "09:30-11:30,13:00-14:57", "10:00-18:00"]
)
def test_times_without_a_zone_show_their_own_session(session):
    # It is a half day in New York, which must not end another market's afternoon.
    days = opened(quotes(*on("2023-07-03", *session.split(","))))
    assert read(days) == str(flat_profile(days).session) == session


def test_a_zone_without_hours_has_its_exchanges_session():
    lunch, late = on("2024-03-04", "12:00-13:00", "16:00-17:00", step="3min")
    morning, afternoon = on("2024-03-04", "09:30-12:00", "13:00-16:00")
    book = quotes(morning, lunch, afternoon, late, tz="Asia/Hong_Kong")
    assert read(opened(book, tz="Asia/Hong_Kong")) == "09:30-12:00,13:00-16:00"


def test_trading_around_the_clock_is_read_whole():
    days = opened(quotes(("2024-03-04", "2024-03-05", "20s"), tz="UTC"))
    assert [(day.day, day.events) for day in days.days] == [(20240304, 24 * 180 - 1)]


def test_a_session_that_cannot_be_told_is_asked_for():
    madrid = quotes(*on("2025-11-07", "09:00-17:30"), tz="Europe/Madrid")
    for hours in (None, "paper", "09:00-17:30"):
        with pytest.raises(QrjaxError, match=r"run 03:00-11:30 in America/New_York.* Give --tz"):
            opened(madrid, hours=hours)
    assert read(opened(madrid, tz="Europe/Madrid")) == "09:00-17:30"
    with pytest.raises(QrjaxError, match=r"run 08:00-23:59 in UTC. Give --hours"):
        opened(quotes(*with_extended_hours("2024-07-10"), tz=NEW_YORK), tz="UTC")
    with pytest.raises(QrjaxError, match=r"run 08:00-18:00 in Europe/Madrid. Give --hours"):
        opened(quotes(*on("2025-11-07", "08:00-18:00")), tz="Europe/Madrid")
    with pytest.raises(QrjaxError, match=r"run 07:00-09:00 as written. Give --hours"):
        opened(quotes(*on("2024-03-04", "07:00-09:00")))


def test_a_stored_table_is_read_back_whole(tmp_path):
    madrid = quotes(*on("2025-11-07", "07:00-19:00"), tz="Europe/Madrid", mic="XMAD")
    for hours in (None, "07:00-08:00"):
        days = opened(madrid, hours=hours)
        days.save(tmp_path / "events.parquet")
        assert_frame_equal(events(tmp_path / "events.parquet"), days.to_frame())
    with pytest.raises(QrjaxError, match="clock of Europe/Madrid, which --tz cannot change"):
        opened(tmp_path, tz="UTC")


@pytest.mark.parametrize(
    ("user", "hours"),
    [
        ("anchored", "09:30-16:00"),
        ("paper", "10:00-15:30"),
        ("extended", "10:00-15:30"),
        (qrjax.load("msft-2012-anchored"), "09:30-16:00"),
        (qrjax.load("msft-2012"), "10:00-15:30"),
        (qrjax.load("pfe-like"), "10:00-15:30"),
    ],
)
@pytest.mark.filterwarnings("ignore:There are no trades on:qrjax.QrjaxWarning")
@pytest.mark.filterwarnings("ignore:.*seems to be batched:qrjax.QrjaxWarning")
@pytest.mark.filterwarnings("ignore:The clock of:qrjax.QrjaxWarning")
def test_the_papers_recipes_and_markets_keep_its_window(user, hours):
    book = quotes(*with_extended_hours("2024-03-04"), tz=NEW_YORK)
    assert read(open_for(user, book)) == read(open_for(user, opened(book))) == hours
    assert read(open_for(user, book, hours="09:45-10:15")) == "09:45-10:15"
    cut = opened(book, hours="09:45-10:15")
    assert read(open_for(user, cut)) == read(open_for(user, [cut])) == "09:45-10:15"


def test_a_dataset_gives_other_hours_as_its_files_would():
    for blocks in (None, "odd"):
        first = opened(market(3000), hours="10:45-12:30", blocks=blocks)
        for hours in ("11:00-12:00", "10:30-11:00,13:00-14:00", "all", "paper"):
            days = open_days(first, hours=hours)
            expected = opened(market(3000), hours=hours, blocks=blocks)
            assert_frame_equal(days.to_frame(), expected.to_frame())
            assert days.account == expected.account


@pytest.mark.slow
def test_the_papers_fit_of_an_open_dataset_has_the_sizes_of_its_window(tmp_path):
    day = events(market(4000)).filter(regex="^(?!mes)")
    # The first half hour has most of the events, and they are ten times as large.
    sizes = day.filter(regex=r"size|filled|_\d")
    early = day.assign(**(10 * sizes), time_ns=34_200 * 10**9 + day["time_ns"] // 40)
    table = pd.concat([early, day[:2500]])
    table.to_parquet(tmp_path / "day.parquet")
    for source in (table, tmp_path / "day.parquet"):
        whole = opened(source)
        direct = qrjax.fit(source, recipe="paper", components=1)
        fitted = qrjax.fit(whole, recipe="paper", components=1)
        assert fitted.mes == direct.mes == opened(day[:2500]).mes != whole.mes
        assert fitted.provenance == direct.provenance
        np.testing.assert_array_equal(fitted.sizes, direct.sizes)
        np.testing.assert_array_equal(fitted.probabilities, direct.probabilities)


def test_a_session_and_the_papers_window_hold_the_same_blocks_out():
    book = quotes(*on("2024-03-04", "09:30-16:00"), tz=NEW_YORK)
    fitted = events(book, hours="paper", blocks="even")["time_ns"]
    assert not fitted.isin(events(book, blocks="odd")["time_ns"]).any()


def test_an_option_that_cannot_take_effect_is_refused(tmp_path):
    days = opened(market(), hours="11:00-12:00")
    assert open_days(days, hours="11:00-12:00", symbol="SYN", tick=0.01, tz="ET") is days
    others = {"symbol": "X", "publisher": 9, "tick": 0.05, "tz": "UTC", "lot": 2, "trades": "x"}
    for name, value in (others | {"columns": "time=t"}).items():
        with pytest.raises(QrjaxError, match=f"another `{name}`"):
            open_days(days, **{name: value})
    with pytest.raises(QrjaxError, match="--lot is for other vendors"):
        opened(write_pair(tmp_path, lobster(market(schema="mbo"))), lot=2)


def test_a_lot_that_differs_from_the_markets_is_refused():
    table = events(market())
    with pytest.raises(QrjaxError, match=r"Give --lot 0\.01"):
        check_units(opened(table), 0.01, lot=0.01)
    check_units(opened(table, lot=0.01), 0.01, lot=0.01)
    with pytest.raises(QrjaxError, match=r"in lots of 0\.01\. Leave --lot out"):
        opened(table.assign(lot=0.01), lot=0.1)


def test_a_day_whose_file_of_trades_is_missing_is_refused():
    dates = ["2024-03-04", "2024-03-05"]
    pair = lobster(market(4000, "mbo"))
    books = [as_snapshots(pair, date) for date in dates]
    trades = [as_trades(pair, date) for date in dates]
    assert len(opened(books, trades=trades).days) == 2
    with pytest.raises(QrjaxError, match="less time than the books, which are busy on 2024-03-05"):
        opened(books, trades=trades[0])


def rate(seconds, length):
    return 0.6 + 1.8 * np.exp(-seconds / 2400) + 1.4 * np.exp((seconds - length) / 1500)


def u_shaped_days(dates, opens, length, tz, half_day=None, lunch=0):
    """Trades at that `rate`. A half day goes on after its close at 4% of the usual pace."""
    random = np.random.default_rng(0)
    tables = []
    for date in dates:
        seconds = np.arange(length)
        rates = rate(seconds, length)
        if date == half_day:
            rates = np.where(seconds < 12_600, rate(np.minimum(seconds, 12_600), 12_600), 0.04)
        times = np.repeat(seconds, random.poisson(rates / 2))
        times = np.sort(times + random.random(len(times)))
        times += opens + lunch * (times >= length / 2)
        bid = 3000 + np.cumsum(random.choice([-1, 0, 0, 1], len(times)))
        trades = {"day": date, "time_ns": (times * 1e9).astype(int), "kind": "trade", "size": 1}
        queues = {f"{side}_{n}": 100 for side in ("bid", "ask") for n in range(1, 5)}
        book = {"side": 1, "level": 1, "bid_price": bid, "ask_price": bid + 1}
        tables.append(pd.DataFrame(trades | queues | book | {"tick": 0.01, "tz": tz}))
    return pd.concat(tables)


def assert_u_shaped(session):
    rates = rate(np.arange(session.seconds) + 0.5, session.seconds)
    expected = [part.mean() for part in np.array_split(rates / rates.mean(), len(session.volume))]
    # The quietest period of three days has 1,600 trades, so 10% is four standard errors.
    np.testing.assert_allclose(session.volume, expected, rtol=0.1)


@pytest.mark.parametrize(
    ("hours", "tz"),
    [(None, NEW_YORK), ("09:30-16:15", NEW_YORK), ("all", NEW_YORK), ("all", "UTC")],
)
def test_a_half_day_does_not_flatten_the_profile(hours, tz):
    dates = [20241125, 20241126, 20241127, 20241129, 20241202]
    table = u_shaped_days(dates, 34_200, 23_400, tz, half_day=20241129)
    session = fit_profile(opened(table, hours=hours)).session
    assert (str(session), session.basis) == ("09:30-16:00", "as fitted to 4 days")
    assert_u_shaped(session)


@pytest.mark.parametrize(
    ("tz", "session", "opens", "length", "lunch"),
    [
        ("Asia/Kolkata", "09:15-15:30", 33_300, 22_500, 0),
        ("Asia/Tokyo", "09:00-11:30,12:30-15:00", 32_400, 18_000, 3600),
    ],
)
def test_a_profile_has_the_sessions_own_edges(tz, session, opens, length, lunch):
    table = u_shaped_days([20240304, 20240305, 20240306], opens, length, tz, lunch=lunch)
    for hours in (None, session, "all"):
        fitted = fit_profile(opened(table, hours=hours)).session
        assert str(fitted) == session
        assert_u_shaped(fitted)


def test_a_stretch_of_a_day_has_the_length_of_its_whole_session():
    hour = on("2025-11-07", "10:00-11:00")
    for hours in (None, "all", "10:00-10:30"):
        days = opened(quotes(*hour, tz="Europe/Madrid", mic="XMAD"), hours=hours)
        assert flat_profile(days).session.seconds == 8.5 * 3600
        assert flat_profile(opened(quotes(*hour, tz=NEW_YORK), hours=hours)) is None


def test_real_files_need_no_flag(real_data):
    assert read(opened(real_data / "msft-hour")) == "09:30-10:30"
    assert read(opened(real_data / "shanghai" / "601825")) == "09:30-11:30,13:00-14:57"
    madrid = opened(next((real_data / "madrid").glob("QTE*_LOG_*")))
    assert (read(madrid)[:5], read(madrid)[-5:], madrid.tz) == ("09:00", "17:30", "Europe/Madrid")
