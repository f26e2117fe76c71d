"""However its times are written, a forecast is seen from its own instant on, and never before."""

import re
import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import qrjax
from qrjax.data import open_days
from qrjax.model.numerics.time import Time
from tests.data.samples import CASES

ZONES = ["America/New_York", "Europe/London", "Asia/Kathmandu", "Australia/Lord_Howe", "UTC"]


@pytest.fixture(autouse=True)
def without_pilot_runs(monkeypatch):
    monkeypatch.setattr("qrjax.calibration.real_days.following._tune_day", lambda _, day: day)


def local(times, zone):
    return times.tz_convert(zone).tz_localize(None)


def epoch(times):
    return times.as_unit("ns").asi8


FORMS = {
    "zoned": lambda t, zone: {"time": t.tz_convert(zone)},
    "another zone": lambda t, zone: {"time": t.tz_convert("Pacific/Auckland").map(str)},
    "local": lambda t, zone: {"time": local(t, zone)},
    "local text": lambda t, zone: {"Date": local(t, zone).strftime("%Y/%m/%d %I:%M:%S %p")},
    "utc header": lambda t, zone: {"time (UTC)": local(t, "UTC")},
    "s": lambda t, zone: {"timestamp": epoch(t) / 1e9},
    "ms": lambda t, zone: {"timestamp": epoch(t) // 10**6},
    "ns": lambda t, zone: {"time": epoch(t)},
    "digits": lambda t, zone: {"time": local(t, zone).strftime("%Y%m%d%H%M%S")},
    "two columns": lambda t, zone: {"date": local(t, zone).date, "time": local(t, zone).time},
    "time of day": lambda t, zone: {"time": local(t, zone).strftime("%H:%M:%S")},
}


def a_start(random, zone):
    """Just before a midnight or a change of the clocks, or anywhere."""
    grid = pd.date_range(
        f"{random.integers(2012, 2027)}-01-01", periods=365 * 48, freq="30min", tz="UTC"
    )
    clock = local(grid, zone)
    changes = 1 + np.flatnonzero(np.diff(epoch(clock) - epoch(grid)))
    places = [changes, changes, np.flatnonzero(clock.hour == 0), np.arange(len(grid))]
    chosen = random.choice(
        random.choice(np.array([x for x in places if len(x)] + [None], object)[:-1])
    )
    return grid[chosen] - pd.Timedelta(seconds=int(random.choice([100, 900, 2000, -200])))


def test_a_forecast_is_never_early(anchored):
    random, exact = np.random.default_rng(0), 0
    for _ in range(trials := 150):
        zone = random.choice(ZONES)
        start, seconds = a_start(random, zone), np.arange(0, 1200, 4)
        made = np.sort(random.choice(np.arange(-60, 1100), 40, replace=False))
        forms = random.choice(list(FORMS), 2)
        prices, forecast = (
            pd.DataFrame(FORMS[form](start + pd.to_timedelta(at, "s"), zone) | values)
            for form, at, values in zip(
                forms, (seconds, made), ({"price": 30.5}, {"forecast": made}), strict=True
            )
        )
        forecast = forecast[:: random.choice([1, 1, -1])]
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            try:
                day = qrjax.follow(anchored, prices=prices, forecast=forecast, tz=zone).day
            except qrjax.QrjaxError as error:
                # Only the repeated hour, and times of day that lack any date, may be past telling.
                messages = " ".join([str(error), *(str(x.message) for x in said)])
                assert re.search("repeat|Give both", messages), (zone, start, forms, error)
                continue
        is_exact = day.forecast_times.tolist() == np.maximum(made, 0).tolist()
        assert (day.forecast_times >= day.forecasts).all(), (zone, start, forms)
        is_undated = set(forms) == {"time of day"}  # so nothing tells of a skipped hour
        assert (is_exact and day.duration == seconds[-1]) or said or is_undated, (
            zone,
            start,
            forms,
        )
        exact += is_exact
    assert exact > 0.8 * trials


def test_a_track_changes_on_the_nanosecond(anchored):
    prices, forecast = pd.Series(30.5, [0.0, 20]), pd.Series([1.0, 2], [1.5, 2.0])
    signal = qrjax.follow(anchored, prices, forecast=forecast).forecast
    assert signal.value(Time.of([1.499999999, 1.5, 1.999999999, 2])).tolist() == [0, 1, 1, 2]


def first_forecast(market):
    return market.day.forecasts[market.day.forecast_times == 0][-1]


@pytest.mark.filterwarnings("ignore:The clock of .* has steps of:qrjax.QrjaxWarning")
@pytest.mark.filterwarnings("ignore:There are no trades on:qrjax.QrjaxWarning")
@pytest.mark.filterwarnings("ignore:.*comes from data that a fit refuses:qrjax.QrjaxWarning")
def test_data_brings_its_own_zone(anchored, tmp_path):
    folder = CASES / "forecast-dataset-zone"
    days = open_days(folder / "book.csv", tz="UTC", hours="all")
    days.save(tmp_path / "events.csv")
    naive = pd.read_csv(folder / "forecast.csv").replace("Z", "", regex=True)
    for forecast in (folder / "forecast.csv", naive):
        for data in (days, tmp_path / "events.csv", days.to_frame()):
            assert first_forecast(qrjax.follow(anchored, data, forecast=forecast)) == 1000
    assert first_forecast(qrjax.follow(anchored, days, forecast=naive, tz="Europe/Paris")) == 1100


class Peek(qrjax.Strategy):
    def update(self, state, view):
        return state, qrjax.Action(take=jnp.where(view.position == 0, view.signal, 0))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The clock of .* has steps of:qrjax.QrjaxWarning")
@pytest.mark.filterwarnings("ignore:There are no trades on:qrjax.QrjaxWarning")
def test_a_strategy_on_the_day_that_the_clocks_go_back(anchored):
    folder = CASES / "forecast-dst"
    market = qrjax.follow(anchored, folder / "book.csv", forecast=folder / "forecast.csv")
    final = qrjax.trade(market, Peek(), "1s", 16, venue=qrjax.Venue(latency=0)).final
    assert set(final["position"]) == {1000}


@pytest.mark.parametrize(
    "name",
    [
        "prices-dst/autumn.csv",
        "prices-wrap/midnight.csv",
        "prices-wrap/hhmmss.csv",
        "series-messages/ampm.csv",
        "series-messages/date-close.csv",
    ],
)
def test_twenty_rising_prices_a_second_apart(anchored, name):
    day = qrjax.follow(anchored, prices=CASES / name).day
    assert day.times.tolist() == list(range(20))
    assert (np.diff(day.prices) > 0).all()


def test_a_forecasts_own_date_and_unit_count(anchored):
    prices = CASES / "series-messages" / "prices.csv"
    forecast = prices.with_name("forecast-epoch.csv")
    day = qrjax.follow(anchored, prices=prices, forecast=forecast, tz="New York").day
    assert day.forecast_times.tolist() == [0, 10]
    with pytest.raises(qrjax.QrjaxError, match="No forecast falls"):
        qrjax.follow(anchored, prices=prices, forecast=CASES / "forecast-date-column/forecast.csv")


def test_what_may_count_from_the_start_or_from_midnight(anchored):
    forecast = {"time": ["00:00:05"], "forecast": [1]}
    day = qrjax.follow(anchored, prices=CASES / "series-messages/prices.csv", forecast=forecast).day
    assert day.forecast_times.tolist() == [5]
    day = qrjax.follow(anchored, prices=CASES / "prices-wrap/midnight.csv", forecast=forecast).day
    assert day.forecast_times.tolist() == [15]


@pytest.mark.parametrize(
    ("times", "cause"),
    [
        (["12:59:50", "12:59:59", "01:00:09"], "24-hour clock"),
        ([*range(940, 960), 1000], "hours and minutes"),
        (["2024-03-04 10:00:00Z", "2024-03-04 10:00:20"], "where a time with a zone"),
    ],
)
def test_times_that_cannot_be_told_are_refused(anchored, times, cause):
    with pytest.raises(qrjax.QrjaxError, match=cause):
        qrjax.follow(anchored, prices={"time": times, "price": 30.5})


def test_more_forms_of_a_forecast(anchored, tmp_path):
    prices = pd.Series(30.5, pd.date_range("2024-03-04 23:55", periods=600, freq="s"))
    for forecast in [
        pd.Series([1, 2], pd.Index([1, 7], name="time_min")),
        pd.Series([1, 2], pd.Index([60_000, 420_000], name="time_ms")),
        {"time": ["23:56:00", "00:02:00"], "date": 20240304, "forecast": [1, 2]},
    ]:
        day = qrjax.follow(anchored, prices=prices, forecast=forecast).day
        assert (day.forecast_times.tolist(), day.forecasts.tolist()) == ([60, 420], [1, 2])
    day = qrjax.follow(anchored, prices=prices, forecast=pd.Series([1], [86_160])).day
    assert day.forecast_times.tolist() == [60]

    (late := tmp_path / "alpha_2024-03-05.csv").write_text("time,forecast\n23:56:00,1\n")
    mixed = [prices.index[9], prices.index[99].tz_localize("Asia/Shanghai")]
    for forecast, cause in [
        (late, "No forecast falls"),
        ({"time": mixed, "forecast": 1}, "where a time without a zone"),
        ({"time": [prices.index[9], pd.NaT], "forecast": 1}, "an empty cell in time on row 1"),
        ({"time": np.float32([1709614560, 1709614590]), "forecast": 1}, "lost its last digits"),
    ]:
        with pytest.raises(qrjax.QrjaxError, match=cause):
            qrjax.follow(anchored, prices=prices, forecast=forecast)


def a_session(zone=None):
    return pd.Series(30.5, pd.date_range("2024-03-04 09:30", periods=5000, freq="4s", tz=zone))


def test_a_zone_on_one_side_shows_no_forecast_early(anchored):
    plain = pd.Series([1, 2], pd.to_datetime(["2024-03-04 11:00", "2024-03-04 14:30"]))
    prices = a_session("America/Chicago")
    for forecast in (plain, {"time": [39_600, 52_200], "forecast": [1, 2]}):
        with pytest.raises(qrjax.QrjaxError, match="The forecast's times have no zone"):
            qrjax.follow(anchored, prices=prices, forecast=forecast)
        day = qrjax.follow(anchored, prices=prices, forecast=forecast, tz="Chicago").day
        assert day.forecast_times.tolist() == [5400, 18_000]
    day = qrjax.follow(anchored, prices=prices, forecast=plain, tz="New York").day
    assert day.forecast_times.tolist() == [1800, 14_400]
    with pytest.raises(qrjax.QrjaxError, match="The prices' times have no zone"):
        qrjax.follow(anchored, prices=a_session(), forecast=plain.tz_localize("UTC"))


def test_a_zone_in_a_header_or_a_column_counts(anchored):
    def at(hour):
        return [f"2024-03-04 {hour}:00:00"]

    for forecast in [
        pd.Series([1], pd.DatetimeIndex(at(10), name="time_ct")),
        pd.Series([1], pd.Index(at(16), name="utc")),
        {"Time (CT)": at(10), "forecast": 1},
        {"Gmt time": at(16), "forecast": 1},
        {"time": at(10), "tz": "America/Chicago", "forecast": 1},
    ]:
        day = qrjax.follow(anchored, prices=a_session(), forecast=forecast, tz="New York").day
        assert day.forecast_times.tolist() == [5400]


def test_a_spreadsheets_days_are_not_taken_for_seconds(anchored):
    forecast = {"time": [45355.4166667, 45355.625], "forecast": [1, 2]}
    with pytest.raises(qrjax.QrjaxError, match="spreadsheet"):
        qrjax.follow(anchored, prices=a_session(), forecast=forecast)


def test_a_few_hours_and_minutes_are_not_taken_for_seconds_in_silence(anchored):
    def times(column, name="time"):
        forecast = {name: column, "forecast": 1}
        return qrjax.follow(anchored, prices=a_session(), forecast=forecast).day.forecast_times

    with pytest.raises(qrjax.QrjaxError, match="hours and minutes"):
        times(["0930", "1000", "1030"])
    with pytest.raises(qrjax.QrjaxError, match="hours and minutes"):
        times([1030, 1100, 1400])
    assert times([1030, 1100], "time_s").tolist() == [1030, 1100]
    assert times([600, 1200]).tolist() == [600, 1200]
    with pytest.raises(qrjax.QrjaxError, match="between 0 and 1"):
        times([0.4167, 0.625])


def test_a_date_that_names_its_zone_counts(anchored):
    def follow(date):
        forecast = {"date_utc": [date], "time": "15:00:00", "forecast": 1}
        return qrjax.follow(anchored, prices=a_session(), forecast=forecast, tz="New York")

    assert follow("2024-03-04").day.forecast_times.tolist() == [1800]
    with pytest.raises(qrjax.QrjaxError, match="No forecast falls"):
        follow("2024-03-05")
