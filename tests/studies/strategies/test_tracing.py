"""A trace is the same path again, and its rows add up."""

import dataclasses

import pytest

from qrjax import QrjaxError


def test_a_trace_replays_the_path(busy_run):
    trace = busy_run.trace(5)
    log = trace.to_frame()
    fills = busy_run.to_frame("fills").query("path == 5")
    own = log[log["what"] == "fill"]
    columns = ["time_ns", "price", "shares"]
    assert own[columns].to_numpy().tolist() == fills[columns].to_numpy().tolist()
    assert log["time_ns"].is_monotonic_increasing
    final = {name: x[5] for name, x in busy_run.final.items()}
    counts = trace.counts
    assert (counts["order"], counts["race"]) == (final["orders"], final["races"])
    assert (log["note"] == "lost").sum() == final["races_lost"]
    assert (log["who"] == "market").sum() == final["events"]
    assert log["position"].iloc[-1] == final["position"]
    # All that joined a queue was cancelled, was filled, or is still there.
    kinds = log["what"].mask(log["note"] == "maker", "made").where(log["who"] == "strategy")
    shares = log.groupby(kinds)["shares"].sum()
    assert 0 <= shares["rest"] - shares["cancel"] - shares["made"] <= 300
    sent = log["time_ns"][log["what"] == "order"]
    arrived = log["time_ns"][log["what"] == "rest"]
    assert set(arrived - 200_000) <= set(sent)

    # Each order's life begins with its `rest`, and it only moves up the queue.
    lives = trace.resting_orders().groupby("order")
    rests = log[log["what"] == "rest"]
    first = lives.first()
    assert first[columns].to_numpy().tolist() == rests[columns].to_numpy().tolist()
    assert [f"{x} ahead" for x in first["ahead"]] == rests["note"].tolist()
    assert lives["ahead"].diff().max() <= 0 > lives["ahead"].diff().min()
    assert -lives["shares"].diff().sum() == shares["cancel"] + shares["made"]
    places = trace.plot().axes[1].collections[0].get_segments()
    assert [x[0, 1] for x in places] == first["ahead"].tolist()


def test_a_trace_that_ends_with_another_account_is_refused(busy_run):
    final = busy_run.final | {"orders": busy_run.final["orders"] + 1}
    with pytest.raises(QrjaxError, match="Path 5 could not be replayed"):
        dataclasses.replace(busy_run, final=final).trace(5)
