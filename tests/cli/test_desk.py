"""The commands that price, schedule, judge, optimise, trace and follow."""

import json
from pathlib import Path

import pandas as pd
import pytest

import qrjax
from tests.studies.tape.samples import rising

OWN = """
import qrjax

class Buyer(qrjax.Strategy):
    shares: int = 100
    wakes_on_events, default_latency = False, 0.0

    def update(self, state, view):
        return state, qrjax.Action(take=self.shares)
"""


@pytest.mark.slow
def test_costs_and_a_schedule_that_impact_takes(cli):
    found = cli(
        "costs msft-2012-anchored --shares 1k,5k --duration 30s,1min --algorithm twap,pov "
        "--paths 16 --taker-fee 0.003 --plot c.png --json"
    )
    assert [(x["shares"], x["duration_s"], x["algorithm"]) for x in found["rows"]][:3] == [
        (1000, 30, "twap"), (1000, 30, "pov"), (1000, 60, "twap"),
    ]  # fmt: skip
    assert all(x["cost_bps"] > 3 * x["stderr_bps"] > 0 for x in found["rows"])
    best = cli(
        "schedule msft-2012-anchored --shares 20k --duration 1min --risk-aversion 0.05 --side "
        "sell --paths 128 -o s.csv --plot s.png --json"
    )
    assert best["cost_bps"] > best["twap_cost_bps"]
    assert pd.read_csv("s.csv")["shares"].sum() == -20_000
    again = cli("impact msft-2012-anchored --schedule s.csv --observe 1min --paths 128 --json")
    assert again["cost_bps"] == pytest.approx(best["cost_bps"], abs=5 * best["stderr_bps"])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The clock of day.csv has steps:qrjax.errors.QrjaxWarning")
@pytest.mark.filterwarnings("ignore:.* lie outside the range in which:qrjax.errors.QrjaxWarning")
def test_a_strategy_from_a_file_is_traced_judged_and_optimised(cli):
    Path("own.py").write_text(OWN)
    Path("book.csv").write_text("side,price,shares\nbid,50.00,500\nask,50.01,200\nask,50.02,900\n")
    cli(
        "trace msft-2012 --strategy own.py,shares=300 --book book.csv --duration 1s -o t.csv "
        "--plot t.png"
    )
    fills = pd.read_csv("t.csv").query("what == 'fill'")
    assert fills[["price", "shares"]].to_numpy().tolist() == [[5001, 200], [5002, 100]]
    rising(minutes=30).to_csv("day.csv", index=False)
    sheet = cli(
        "judge msft-2012 day.csv --blocks even --strategy own.py:Buyer --against "
        "own.py:Buyer,shares=200 --duration 20s --paths 16 --plot j.png --json"
    )
    volumes = [x["value"] for x in sheet["rows"] if x["figure"] == "volume"]
    assert volumes == [100, 200]
    assert (sheet["tape"]["paid"], sheet["tape_against"]["in_sample"]) == (True, False)
    assert [x["real"] for x in sheet["tape"]["rows"][:2]] == [-0.5, 1.5]
    assert "even 10-minute blocks" in sheet["tape"]["notes"]["data"]
    found = cli(
        "optimise msft-2012 day.csv --hours 10:00-10:05 --strategy own.py --free shares=0:200 "
        "--taker-fee 0.02 --duration 1s --paths 16 --generations 8 --no-audit -o best.json "
        "--plot o.png"
    )
    shares = round(json.loads(Path("best.json").read_text())["shares"])
    assert shares < 30
    assert f"fills of {295 * shares:,} shares" in found.out  # a run each second, of what it found


@pytest.mark.parametrize("command", ["judge", "optimise"])
def test_flags_of_real_data_need_its_files(cli, command):
    line = f"{command} msft-2012 --strategy imbalance --hours all"
    assert "--hours says how to read data" in cli(line, 2).err


@pytest.mark.slow
def test_a_followed_day_is_a_model_file(cli):
    cli("simulate msft-2012-anchored --duration 1min --paths 2 -o days.parquet")
    assert "from 0, 1" in cli("follow msft-2012-anchored days.parquet -o day.qrjax", 2).err
    assert "follows" in cli("follow msft-2012-anchored days.parquet --day 1 -o day.qrjax").out
    real = pd.read_parquet("days.parquet").query("day == 1")["bid_price"]
    found = cli("simulate day.qrjax --duration 58s --paths 16 --json")
    assert found["mid_change_mean"] == pytest.approx(real.iloc[-1] - real.iloc[0], abs=1.5)


@pytest.mark.parametrize(
    ("strategy", "cause"),
    [
        ("missing.py:X", "no Python file"),
        ("own.py:Seller", "one of Buyer"),
        ("own.py,size=3", "one of shares"),
        ("imbalance,0.9", "threshold=0.9"),
        ("broken.py", "ZeroDivisionError"),
    ],
)
def test_a_strategy_that_cannot_be_made_is_explained(cli, strategy, cause):
    Path("own.py").write_text(OWN)
    Path("broken.py").write_text("1 / 0")
    assert cause in cli(f"judge msft-2012 --strategy {strategy}", 2).err


@pytest.mark.slow
def test_the_doctor_times_both_presets(cli):
    found = cli("doctor --benchmark 0.1s --json")
    assert list(found["events_per_second"]) == ["msft-2012", "msft-2012-anchored"]
    assert min(found["events_per_second"].values()) > 0
    assert (found["devices"], found["cache_bytes"] > 0) == (["cpu 0"], True)
    assert "benchmark" in cli("doctor --benchmark soon", status=2).err


@pytest.mark.slow
def test_from_five_figures_to_a_days_cost(cli):
    figures = "--price 27 --tick 0.01 --daily-volume 30M --daily-volatility 1.6% --depth 8000"
    info = cli(f"build {figures} --profile us -o xyz.qrjax --json")
    assert (info["name"], info["depth"]) == ("xyz", pytest.approx(8000, rel=0.05))
    order = "--shares 50k --duration 20min --paths 64 --json"
    (usual,), (early,) = (
        cli(f"costs xyz.qrjax {order} {x}")["rows"] for x in ("", "--start 09:30")
    )
    assert usual["low_bps"] < usual["cost_bps"] < usual["high_bps"]
    assert early["deviation_bps"] > 1.4 * usual["deviation_bps"]
    stressed = cli("stress xyz.qrjax --volume 0.5 -o thin.qrjax --json")
    assert stressed["volume_per_hour"] == pytest.approx(info["volume_per_hour"] / 2, rel=0.05)
    assert stressed["anchor"]["session"]["volume"] == info["anchor"]["session"]["volume"]
    (limited,) = cli(f"costs thin.qrjax {order} --limit 27.02")["rows"]
    assert limited["completed"] < 1
    assert limited["opportunity_bps"] > 0

    Path("orders.csv").write_text(
        "symbol,shares,start,model,price,tick,daily_volume,daily_volatility,depth\n"
        "XYZ,50000,15:30,xyz.qrjax,,,,,\nABC,-900000,15:45,,14,0.01,40M,1%,70000\n"
    )
    result = cli("basket orders.csv --profile us --plot basket.png --json")
    assert [x["duration_s"] for x in result["rows"]] == [1800, 900]
    assert result["total"]["deviation_currency"] > 0
    assert "daily_volatility 1.6 would be" in cli(f"build {figures.replace('%', '')} -o a", 2).err


@pytest.mark.slow
def test_the_desks_three_commands_write_pages(cli):
    cli("stress msft-2012-anchored --hours 10:00-10:05 --close-share 20% -o m.qrjax")
    line = "costs m.qrjax --shares 5k --duration 2d --algorithm vwap,close --paths 16"
    rows = cli(f"{line} -o costs.html --json")["rows"]
    assert [(row["days"], round(row["closed_share"], 1)) for row in rows] == [(2, 0.2), (2, 1)]
    assert "2 days" in Path("costs.html").read_text(encoding="utf-8")

    Path("orders.csv").write_text("symbol,shares,model\nA,5k,m.qrjax\nA,-2k,m.qrjax\n")
    rows = cli("basket orders.csv --paths 16 -o basket.html --checkpoint kept --json")["rows"]
    assert [row["netted_shares"] for row in rows] == [2000, 2000]
    assert "Netted" in Path("basket.html").read_text(encoding="utf-8")

    cli("simulate m.qrjax --duration 5min --paths 1 --lobster files")
    (day,) = qrjax.data.open_days("files").days
    events = day.load()
    first, later = events.iloc[100], events.iloc[2000]
    arrival, time = (pd.Timedelta(x["time_ns"]) + pd.Timestamp(0) for x in (first, later))
    Path("fills.csv").write_text(
        "order_id,arrival_time,time,side,shares,price,desk\n"
        f"1,{arrival:%H:%M:%S.%f},{time:%H:%M:%S.%f},buy,100,{later['ask_price'] / 100},cash\n"
    )
    found = cli("tca fills.csv files --model m.qrjax --by desk -o review.html --json")
    mid = (first["bid_price"] + first["ask_price"]) / 2
    assert found["total"]["slippage_bps"] == pytest.approx(
        1e4 * (later["ask_price"] / mid - 1), abs=2
    )
    assert found["by"]["desk"][0]["desk"] == "cash"
    assert "By desk" in Path("review.html").read_text(encoding="utf-8")
