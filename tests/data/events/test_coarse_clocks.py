import warnings

import pytest

import qrjax
from qrjax.trading import ImbalanceStrategy, SignalStrategy
from tests.data.samples import events, market, opened, raw


def rounded(step):
    frame = raw(market(3000))
    return frame.assign(ts_event=frame["ts_event"] // step * step)


@pytest.mark.parametrize(
    ("step", "shown"), [(10**3, "1 µs"), (10**4, "10 µs"), (10**7, "10 ms"), (10**9, "1 s")]
)
def test_a_coarse_clock_is_named_also_in_an_event_table(step, shown):
    for days in (opened(rounded(step)), opened(events(rounded(step)))):
        assert days.clock_step == step / 1e9
        (note,) = days.notes
        assert f"steps of {shown}, so latency cannot be measured" in note
        assert ("spreadsheet" in note) == (step == 10**4)


@pytest.mark.parametrize("step", [1, 100])
def test_a_fine_clock_has_no_step(step):
    days = opened(rounded(step))
    assert (days.clock_step, days.notes) == (0.0, ())


def test_many_files_give_one_warning_also_from_the_cache(tmp_path):
    table = events(rounded(10**7))
    for day in (20240304, 20240305, 20240306):
        table.assign(day=day).to_parquet(tmp_path / f"{day}.parquet")
    for _ in range(2):
        days = opened(tmp_path / "*.parquet", cache=tmp_path / "cache")
        assert (days.clock_step, len(days.notes)) == (0.01, 1)


def test_the_real_clocks(real_data):
    assert opened(real_data / "msft-hour", hours="all").clock_step == 0
    days = opened(real_data / "shanghai" / "601825", hours="all", tz="Asia/Shanghai")
    assert days.clock_step == 0.01
    assert "spreadsheet" not in "".join(days.notes)


def test_a_latency_that_was_not_measured_is_asked_for_only_when_used(msft):
    coarse = msft.replace(provenance={"clock_step_s": 0.01})
    asked = r"could not be measured.* 10 ms.* about [\d.]+ µs.*Venue\(latency=.*--latency"
    for latency, strategy in ((None, ImbalanceStrategy()), ("fitted", SignalStrategy())):
        with pytest.warns(qrjax.QrjaxWarning, match=asked):
            qrjax.Venue(latency=latency).trader(strategy, coarse)
    with warnings.catch_warnings():
        warnings.simplefilter("error", qrjax.QrjaxWarning)
        qrjax.Venue().trader(ImbalanceStrategy(), msft)
        qrjax.Venue().trader(SignalStrategy(), coarse)
        qrjax.Venue(latency="1ms").trader(ImbalanceStrategy(), coarse)
