"""Values as people type them."""

import datetime as dt
from typing import Annotated
from zoneinfo import ZoneInfo, available_timezones

import dateutil.tz
import numpy as np
import pandas as pd
import pytest
import typer
from hypothesis import given
from hypothesis import strategies as st
from typer.testing import CliRunner

from qrjax import Metaorder, QrjaxError, QrjaxWarning
from qrjax._host.inputs import arguments
from qrjax._host.inputs.zones import split_zone, time_zone, written_zone
from qrjax.cli import flags
from qrjax.cli.commands.orders import ShareList
from qrjax.cli.strategy_text import read_grid
from qrjax.data.hours import Hours

pytestmark = pytest.mark.filterwarnings("error::qrjax.errors.QrjaxWarning")

NEW_YORK = "America/New_York"


@pytest.mark.parametrize(
    "value",
    ["50,000", "50k", "50 K", "5e4", "5E+04", "50_000", "50 000", "50\u202f000", "50'000", "0.05M",
     "+50000", " 50000.0 ", "50,000.00", "５００００", 5e4, np.int32(50_000),
     np.array(50_000)],
)  # fmt: skip
def test_a_count(value):
    assert arguments.count("shares", value) == 50_000


@given(st.integers(-(10**15), 10**15), st.floats(allow_nan=False, allow_infinity=False))
def test_what_python_prints_is_read_back(whole, real):
    assert {arguments.whole("n", f"{whole:{mark}}") for mark in ("", ",", "_")} == {whole}
    assert arguments.number("x", repr(real)) == arguments.number("x", f"{real:,}") == real


@given(st.text("0123456789.,:;e-+ kmhs%µ_'", max_size=12))
def test_any_text_gives_a_value_or_a_message(text):
    for read in (arguments.count, arguments.ratio, arguments.seconds):
        try:
            assert np.isfinite([read("x", text), *arguments.listed("x", text, read)]).all()
        except QrjaxError as error:
            assert str(error).startswith("x ")


@pytest.mark.parametrize(
    "value",
    ["10m", "10 Min", "10mins", "10 minutes", "600", "00:10:00", "0:10:00.000", "9m60s",
     "9 min 60 sec", "600000ms", "6e8µs", "6e8μs", "0 days 00:10:00", dt.timedelta(minutes=10),
     pd.Timedelta("10min"), pd.offsets.Minute(10), np.timedelta64(10, "m"),
     np.timedelta64(600_000, "ms"), np.timedelta64(600 * 10**9, "ns"), np.timedelta64(2, "5m")],
)  # fmt: skip
def test_ten_minutes(value):
    assert arguments.seconds("duration", value) == pytest.approx(600, rel=1e-15)


def test_other_values():
    assert [arguments.seconds("d", x) for x in ("1hr", "1h30m", "1.5 hours")] == [3600, 5400, 5400]
    assert arguments.seconds("d", pd.Timedelta(1500, "ns")) == 1.5e-6
    assert [arguments.ratio("r", x) for x in ("10%", "10 %", "50bps")] == [0.1, 0.1, 0.005]
    assert arguments.number("fee", "−0.002") == -0.002
    assert [arguments.direction(x) for x in ("BUY", " Sell", "S", 1)] == [1, -1, -1, 1]
    assert arguments.choice("strategy", "Market_Maker", ["market-maker"]) == "market-maker"


@pytest.mark.parametrize(
    ("read", "value", "message"),
    [
        ("number", "1,5", "as in 1.5"),
        ("number", "0,005", "decimal comma"),
        ("number", "50.000,00", "decimal comma"),
        ("number", "10³", "finite number"),
        ("number", "2%", "plain number"),
        ("number", "5m", "finite number"),
        ("count", "1.000", "Write 1000 or 1."),
        ("count", "1,500k", "1500k or 1.500k"),
        ("count", "10,20", "a list"),
        ("count", "1.2345k", "whole number"),
        ("seconds", "10:00", "10h0min or 10min0s"),
        ("seconds", "1,5h", "decimal comma"),
        ("seconds", "1,500ms", "as in 1.5 or 1500"),
        ("seconds", "1.5.2s", "not a duration"),
        ("seconds", "PT10M", "Write it as 90s"),
        ("seconds", "1d", "6.5h or 24h"),
        ("seconds", "1h30", "not a duration"),
        ("seconds", np.timedelta64(1, "M"), "no fixed length"),
    ],
)
def test_what_reads_two_ways_is_refused_with_the_fix(read, value, message):
    with pytest.raises(QrjaxError, match=message):
        getattr(arguments, read)("it", value)


@pytest.mark.parametrize("read", [arguments.number, arguments.count, arguments.seconds])
@pytest.mark.parametrize(
    "value",
    [None, True, b"5", [5], {}, 1j, np.arange(3), pd.NaT, pd.NA, np.timedelta64("NaT", "s"),
     np.datetime64(5, "ns"), pd.Timestamp(0), pd.offsets.MonthEnd(), 10**400, print],
    ids=lambda x: type(x).__name__,
)  # fmt: skip
def test_a_wrong_type_is_named(read, value):
    with pytest.raises(QrjaxError, match=r"^it "):
        read("it", value)


def test_lists():
    def sizes(text):
        return arguments.listed("--shares", text, arguments.count)

    for text in ("10k,50k", "10000,50000", "10,000; 50,000", "10k, 50k", ["10k", 5e4]):
        assert sizes(text) == [10_000, 50_000]
    assert [sizes(x) for x in ("50,000", "100,200", "2,500,", 7)] == [
        [50_000],
        [100, 200],
        [2, 500],
        [7],
    ]
    fixes = {"50,000,100,000": "50k,100k", "2,500, 7,500": "50k,100k", "2,500,7,500": "2500,7500"}
    for text, fix in fixes.items():
        with pytest.raises(QrjaxError, match=fix):
            sizes(text)
    assert read_grid(["max-position=1,000", "m=0,0.01"]) == {
        "max_position": ["1,000"],
        "m": [0, 0.01],
    }
    with pytest.warns(QrjaxWarning, match="taken as a list"):
        assert read_grid(["max_inventory=10,100"]) == {"max_inventory": [10, 100]}


@pytest.mark.parametrize(
    ("text", "fix"),
    [
        ("3,600", "Write 3600, or"),
        ("1,800,3,600", "Write 1800,3600, or"),
        ("1,500ms", "Write 1500ms, or"),
        ("3,600.5", "Write 3600.5, or"),
        ("1,5h", "Write 1.5h, or"),
        ("2,25 min", "Write 2.25 min, or"),
    ],
)
def test_a_comma_that_may_lie_within_one_duration_is_refused(text, fix):
    with pytest.raises(QrjaxError, match=f"two ways. {fix}"):
        arguments.listed("--duration", text, arguments.seconds)


@pytest.mark.parametrize(
    ("text", "durations"),
    [
        ("3,600,", [3, 600]),
        ("3s,600s", [3, 600]),
        ("3,000", [3000]),
        ("30,60", [30, 60]),
        ("120,600", [120, 600]),
        ("1,10,60,300", [1, 10, 60, 300]),
    ],
)
def test_a_plain_list_of_durations_is_read(text, durations):
    assert arguments.listed("--duration", text, arguments.seconds) == durations


def test_a_new_commands_flags_need_nothing_of_their_author():
    def command(
        shares: ShareList,
        durations: Annotated[list[float], typer.Option("--duration"), arguments.seconds] = (60,),
        paths: int = 5,
        risk: Annotated[float | None, typer.Option("-r", "--aversion")] = None,
    ):
        print(shares, durations, paths, risk)

    app = typer.Typer()
    app.command()(flags.command()(command))

    def run(line):
        return CliRunner().invoke(app, line.split())

    assert run("--shares 1k").output == "[1000] [60.0] 5 None\n"
    line = "--shares 1k,2k --shares 3,000 --duration 1m,1hr --paths 5e4 -r 1,000.5"
    assert run(line).output == "[1000, 2000, 3000] [60.0, 3600.0] 50000 1000.5\n"
    assert str(run("--shares 1k -r 1,5").exception).startswith("--aversion '1,5'")


SPANS = pd.to_timedelta([0, 1000, 90_500], unit="ms")


@pytest.mark.parametrize(
    "times",
    [SPANS, pd.Series(SPANS), list(SPANS), SPANS.to_pytimedelta(), ["0", "1s", "00:01:30.5"],
     *(SPANS.to_numpy().astype(f"m8[{unit}]") for unit in ("ms", "us", "ns", "ps", "100ms")),
     pd.Series(SPANS).astype("duration[ms][pyarrow]"), [0, np.timedelta64(1000, "ms"), 90.5],
     pd.Timestamp("2024-03-04 10:00", tz=NEW_YORK) + SPANS,
     (pd.Timestamp("2024-03-04 10:00") + SPANS).to_numpy()],
)  # fmt: skip
def test_a_schedules_times_in_any_type(times):
    order = Metaorder(times, ["1,000", "2k", 300])
    assert (order.times.tolist(), order.shares.tolist()) == ([0, 1, 90.5], [1000, 2000, 300])


def test_a_twap_as_typed(msft):
    order = Metaorder.twap(msft, side="SELL", shares="50k", child_shares="10,000", duration="1h")
    assert (order.times[1], order.shares.tolist()) == (720, [-10_000] * 5)
    assert repr(Metaorder.twap(msft, volume_share="10%")) == repr(Metaorder.twap(msft))
    with pytest.warns(QrjaxWarning, match="For 10% write 0.1") as caught:
        Metaorder.twap(msft, volume_share=10)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    "tz",
    ["US/Eastern", "america/new_york", "New York", "ET", "EST5EDT",
     ZoneInfo("US/Eastern"), dateutil.tz.gettz(NEW_YORK)],
    ids=str,
)  # fmt: skip
def test_every_name_of_new_york_has_its_half_days(tz):
    stop = Hours.parse("10:00-15:30", tz).session(dt.date(2024, 11, 29)).edges[1]
    assert stop == pd.Timestamp("2024-11-29 12:30", tz=NEW_YORK).value


def test_other_zones():
    def offsets(zone):
        return [dt.datetime(2024, month, 1, tzinfo=ZoneInfo(zone)).utcoffset() for month in (1, 7)]

    for zone in available_timezones() - {"EST", "localtime"}:
        assert offsets(time_zone(zone)) == offsets(zone), zone
    assert [time_zone(x) for x in ("chicago", "europe/london", dt.UTC)] == [
        "America/Chicago",
        "Europe/London",
        "UTC",
    ]
    assert offsets(time_zone("UTC+08:00")) == [dt.timedelta(hours=8)] * 2


@pytest.mark.parametrize("tz", ["EST", "CST", "JST", "London", "Eastern Standard Time", "UTC+5:30"])
def test_a_zone_without_one_iana_name_is_refused(tz):
    with pytest.raises(QrjaxError, match=r"America/New_York .* UTC-5"):
        time_zone(tz)


def test_a_tables_abbreviation_counts_only_in_its_own_zone():
    assert written_zone("cst", "Asia/Shanghai") == ZoneInfo("Asia/Shanghai")
    assert written_zone("EDT", NEW_YORK) == ZoneInfo(NEW_YORK)
    assert written_zone(split_zone("time_jst").zone, NEW_YORK) is None


@pytest.mark.parametrize(
    ("typed", "tz", "meant"),
    [
        ("9:30am-4pm", NEW_YORK, "09:30-16:00"),
        ("9:30 AM - 4:00 PM", NEW_YORK, "09:30-16:00"),
        ("0930–1600", NEW_YORK, "09:30-16:00"),
        ((dt.time(9, 30), "16:00"), NEW_YORK, "09:30-16:00"),
        ("1pm-3pm", NEW_YORK, "13:00-15:00"),
        ("10am-12pm", NEW_YORK, "10:00-12:00"),
        ("6pm-5pm", NEW_YORK, "18:00-17:00"),
        ("20:00-4:00", NEW_YORK, "20:00-04:00"),
        ("9:15am-3am", "Hongkong", "09:15-03:00"),
    ],
)
def test_hours(typed, tz, meant):
    assert str(Hours.parse(typed, tz)) == f"{meant} {tz}"


@pytest.mark.parametrize(
    "typed", ["9:30-4:00", "9:30-11:30,1:00-3:00", "08:45-06:00", "9:30am-4:00", "1:00-3pm"]
)
def test_hours_that_may_lack_a_pm_are_refused(typed):
    with pytest.raises(QrjaxError, match=r"two ways.* 09:30-16:00"):
        Hours.parse(typed, "Asia/Tokyo")


@pytest.mark.parametrize("typed", ["10-15", "1-3pm", "9.30-16.00", "09:30 to 16:00", "09:30"])
def test_other_hours_are_refused(typed):
    with pytest.raises(QrjaxError, match="as in 10:00-15:30"):
        Hours.parse(typed, NEW_YORK)
