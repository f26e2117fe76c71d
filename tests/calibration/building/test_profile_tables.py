"""Tables of a day's shape: each form is read, or refused with its cause."""

import numpy as np
import pandas as pd
import pytest

from qrjax import QrjaxError
from qrjax.calibration.building.profiles import StatedDay
from qrjax.market.session import Session
from tests.data.samples import CASES

TABLES = CASES / "desk-tables"


def session(table, hours=None):
    return StatedDay(profile=table, hours=hours).session(Session())


HALF_HOURS = pd.date_range("2024-03-04 09:30", periods=13, freq="30min")
VOLUME = np.array([13, 9, 8, 7, 6, 5, 5, 5, 6, 6, 7, 8, 15])
ENDS = HALF_HOURS + pd.Timedelta("30min")
TILT = np.linspace(-2, 2, 13)


@pytest.mark.parametrize(
    "table",
    [
        TABLES / "profiles" / "with_dates.csv",
        pd.Series(VOLUME, HALF_HOURS.tz_localize("America/New_York"), name="volume"),
        {"end_time": ENDS.strftime("%H:%M"), "volume": VOLUME},
        {"bucket": HALF_HOURS.strftime("%H:%M-") + ENDS.strftime("%H:%M"), "volume": VOLUME},
        {"start": HALF_HOURS.time, "end": (ENDS - pd.Timedelta("1s")).time, "volume": VOLUME},
        {"period": range(1, 14), "volume": VOLUME, "cum_volume": VOLUME.cumsum()},
        {
            "time": HALF_HOURS.append(HALF_HOURS + pd.Timedelta(days=1)),
            "volume": np.append(VOLUME + TILT, VOLUME - TILT),
        },
        {
            "date": np.tile([20240304, 20240305], 13),
            "time": np.repeat(HALF_HOURS.strftime("%H:%M"), 2),
            "volume": np.column_stack([VOLUME + TILT, VOLUME - TILT]).ravel(),
        },
    ],
)
def test_one_day_in_many_forms(table):
    assert str(session(table)) == "09:30-16:00"
    assert session(table).volume == pytest.approx(VOLUME / VOLUME.mean(), abs=1e-6)


def test_numbered_minutes_go_by_their_ends():
    ends = pd.date_range("2024-03-04 09:31", periods=390, freq="min").strftime("%H:%M")
    day = session({"period": range(1, 391), "end": ends, "volume": np.repeat(VOLUME, 30)})
    assert str(day) == "09:30-16:00"
    assert day.volume[::30] == pytest.approx(VOLUME / VOLUME.mean(), abs=1e-6)


def test_a_long_period_shares_its_volume():
    day = session(TABLES / "profiles" / "long_midday.csv")
    assert str(day) == "09:30-16:00"
    assert day.volume == pytest.approx(np.array([13, 9, 8, *[40 / 7] * 7, 7, 8, 15]) * 0.13, 1e-5)
    lunch = {"start": ["09:00", "12:30"], "end": ["11:30", "15:30"], "volume_factor": [3, 1]}
    assert str(session(lunch)) == "09:00-11:30,12:30-15:30"
    assert session(lunch).volume == pytest.approx(np.repeat([3, 1], [5, 6]) * 11 / 21, 1e-5)


LONG_MIDDAY = pd.read_csv(TABLES / "profiles" / "long_midday.csv")


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (LONG_MIDDAY.drop(columns="end"), "different lengths"),
        (LONG_MIDDAY.assign(volatility=1), "volatility_rate"),
        (LONG_MIDDAY.assign(end="16:00"), "after the next start"),
        ({"time": ENDS.time, "volume": VOLUME}, "name the column end"),
        ({"time": [*HALF_HOURS.time, "16:00"], "volume": [*VOLUME, 20]}, "closing auction"),
        ({"volume": VOLUME.cumsum()}, "sum so far"),
        ({"time": ["9-10", "10-11"], "volume": [2, 1]}, "'9-10' in time .* such as 09:30"),
        ({"time": range(9, 16), "volume": VOLUME[:7]}, "does not count the periods"),
        ({"time": HALF_HOURS.tz_localize("UTC"), "volume": VOLUME}, "exchange's own time"),
        (
            {
                "time": HALF_HOURS.append(HALF_HOURS[:7] + pd.Timedelta(days=1)),
                "volume": [*VOLUME, *VOLUME[:7]],
            },
            "other periods on 2024-03-05",
        ),
    ],
)
def test_a_profile_that_reads_in_two_ways_is_refused(table, message):
    with pytest.raises(QrjaxError, match=message):
        session(table)
