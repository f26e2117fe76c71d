import errno
import subprocess
import sys
import warnings

import pandas as pd
import pytest

import qrjax
from tests.calibration.impact.test_law import past_orders
from tests.helpers import assert_agree


@pytest.mark.slow
def test_from_simulated_files_to_an_impact_curve(cli, tmp_path):
    run = cli("simulate msft-2012 --duration 2min --paths 16 -o sim.parquet --json")
    table = pd.read_parquet("sim.parquet")
    assert run["events"] == len(table)
    assert run["event_shares"] == pytest.approx(
        table["kind"].value_counts(normalize=True).to_dict()
    )

    events = cli("events sim.parquet -o events.csv --json")
    fit = cli("fit events.csv --recipe paper -o model --json")
    assert events["rows"] == events["events"] == fit["events"] == len(table)
    assert events["trades"] == fit["trades"] == (table["kind"] == "trade").sum()
    assert (fit["mes"], fit["tick"]) == ([300, 200, 300, 200], 0.01)
    assert "borrowed" in cli("info model").out

    line = "impact model --paths 256 --shares 30000 --duration 1min --impact-m 0.01"
    curve = cli(line + " -o curve.csv --plot curve.png --json")
    assert pd.read_csv("curve.csv")["impact_ticks"].tolist() == pytest.approx(curve["impact_ticks"])
    assert curve["time_s"][-1] == 360
    assert (
        curve["without_feedback"]["peak_ticks"]
        > curve["peak_ticks"]
        > 5 * curve["stderr_ticks"][20]
    )
    assert (tmp_path / "curve.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_simulated_lobster_files_fit(cli):
    run = cli("simulate msft-2012 --duration 2min --paths 16 --lobster pairs --json")
    assert cli("fit pairs --recipe paper -o model --json")["events"] == pytest.approx(
        run["events"], rel=0.03
    )


@pytest.mark.slow
@pytest.mark.oldest
def test_a_time_grid(cli):
    cli("simulate pfe-like --duration 1min --paths 16 --every 20s -o grid.csv")
    assert pd.read_csv("grid.csv")["time_s"].tolist() == [0, 20, 40, 60] * 16


@pytest.mark.slow
def test_the_demo(cli, tmp_path):
    result = cli("demo --paths 256 -o out --json")
    assert result["market"] == "msft-2012-anchored"
    assert result["assumptions"]["model"] == "anchored"
    assert len(result["law_ticks"]) == len(result["impact_ticks"])
    assert result["anchored"]["cost_currency"] > result["cost_bps"] > 0
    assert {file.name for file in (tmp_path / "out").iterdir()} == {"impact.csv", "impact.png"}
    assert set(pd.read_csv("out/impact.csv")["model"]) == {"anchored"}


@pytest.mark.filterwarnings("ignore:Y = .* is more than the book:qrjax.errors.QrjaxWarning")
def test_setting_and_fitting_the_law(cli, tmp_path):
    law = cli("anchor msft-2012-anchored -o mine.qrjax --y 0.8 --decay 0.5 --json")["anchor"]
    assert (law["y"], law["exponent"], law["decay"]) == (0.8, 0.5, 0.5)
    orders = past_orders(qrjax.load("mine.qrjax"), 2000, 0, noise=0.01)
    orders.to_csv(tmp_path / "orders.csv", index=False)
    fit = cli("fit-law orders.csv --model msft-2012-anchored -o fitted.qrjax --json")
    assert (fit["y"], fit["decay"]) == pytest.approx((0.8, 0.5), abs=0.01)
    assert qrjax.load("fitted.qrjax").law.y == fit["y"]
    assert "--volatility" in cli("anchor msft-2012 -o x.qrjax", 2).err


@pytest.mark.slow
def test_the_audit(cli):
    result = cli("audit msft-2012-anchored --paths 64 --json")
    assert result["passed"] is True
    assert result["thin_queue_stderr"] > 0
    assert all(check["passed"] and check["name"] for check in result["checks"])


@pytest.mark.slow
@pytest.mark.long
def test_the_audit_takes_data(cli, anchored):
    tape = qrjax.simulate(anchored, "10min", 8, record="events", seed=9).to_frame()
    tape.to_parquet("tape.parquet")
    result = cli("audit msft-2012-anchored tape.parquet --hours all --paths 64 --json")
    x = result["markouts"]["taking the thin queue"]
    assert_agree((x["real"], x["real_stderr"]), (x["simulated"], x["simulated_stderr"]))
    assert "Name its files" in cli("audit msft-2012-anchored --hours all", 2).err


@pytest.mark.slow
@pytest.mark.oldest
def test_one_path_has_no_standard_error(cli):
    assert cli("simulate msft-2012 --duration 1s --paths 1 --json")["mid_change_std"] is None


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit missing.csv -o m", "missing.csv"),
        ("fit empty -o m", "is empty"),
        ("fit letter.txt -o m", "letter.txt"),
        ("fit letter.txt -o letter.txt", "would be lost"),
        ("costs msft-2012 --shares 5 --book own.csv -o own.csv", "would be lost"),
        ("simulate msft-2012 --book own.csv -o own.csv", "would be lost"),
        ("match-impact msft-2012 --book own.csv -o own.csv", "would be lost"),
        ("compare letter.txt --trades own.csv -o own.csv", "would be lost"),
        ("fit-impact letter.txt --model msft-2012 --trades own.csv -o own.csv", "would be lost"),
        ("follow msft-2012-anchored letter.txt --trades own.csv -o own.csv", "would be lost"),
        ("events . -o own.csv", "would be lost"),
        ("events *.csv -o own.csv", "would be lost"),
        ("events own.csv -o ~/own.csv", "would be lost"),
        ("sweep msft-2012 --strategy signal --grid threshold=1 --plot p.png", "two values"),
        ("events letter.txt -o out.xlsx", "must end in"),
        ("info missing", "preset: msft-2012, msft-2012-anchored, pfe-like"),
        ("info empty", "is empty"),
        ("info letter.txt", "not a model file"),
        ("simulate msft-2012 --paths 0", "paths must be"),
        ("simulate msft-2012 --paths many", "--paths"),
        ("simulate msft-2012 --paths 2000000000", "paths must be"),
        ("simulate msft-2012 --duration soon", "90s, 10min or 1h"),
        ("simulate msft-2012 --paths 1.000", "Write 1000 or 1"),
        ("costs msft-2012-anchored --shares 5 --duration 3,600 --paths 2", "Write 3600, or"),
        ("trace msft-2012 --strategy signal --duration 1s --threads 2", "--threads"),
        ("impact msft-2012 --shares 50,000,100,000", "over the limit"),
        ("sweep msft-2012 --strategy signal --taker-fee 0.1%", "--taker-fee '0.1%' is a share"),
        ("sweep msft-2012 --strategy signal --grid max_position=1,000,2,000", "50k,100k"),
        ("match-impact msft-2012 -o m --paths 101M", "to 100,000,000"),
        ("demo --paths 101M", "to 100,000,000"),
        ("sweep pfe-like --strategy signal --grid m=0,0.1 --impact-m 0", "leave out --impact-m"),
        ("validate msft-2012 letter.txt --paths 20k", "to 10,000"),
        ("validate msft-2012 letter.txt --clock sundial", "--clock must"),
        ("anchor msft-2012 -o m --volatility 20 --decay 33", "--decay must"),
        ("simulate msft-2012 --duration -5s", "not a duration"),
        ("simulate msft-2012 --clock sundial", "exponential, mixture, empirical"),
        ("simulate msft-2012 --seed -1", "seed must be"),
        ("simulate msft-2012 --impact-m nan", "finite"),
        ("simulate msft-2012 --paths 1000000 -o all.parquet", "over the limit"),
        ("simulate msft-2012 --every 1us -o grid.csv", "coarser grid"),
        ("simulate msft-2012 -o letter.txt/x.csv", "Cannot create"),
        ("impact msft-2012 --schedule letter.txt", "lacks the column time_s"),
        ("impact msft-2012 --schedule letter.txt --side sell", "leave out --side"),
    ],
)
def test_a_mistake_gets_one_message(cli, tmp_path, monkeypatch, line, message):
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / "empty").touch()
    (tmp_path / "own.csv").touch()
    (tmp_path / "letter.txt").write_text("Dear reader,\nthis is no order book.\n")
    result = cli(line, status=2)
    assert message in result.err
    assert not result.out


def test_a_full_disk_loses_neither_the_result_nor_the_old_file(cli, tmp_path, monkeypatch):
    def full(self, path, **_):
        path.write_text("time")
        raise OSError(errno.ENOSPC, "No space left on device")

    (tmp_path / "grid.csv").write_text("old")
    monkeypatch.setattr(pd.DataFrame, "to_csv", full)
    result = cli("simulate pfe-like --duration 1m --paths 0.016k --every 20s -o grid.csv", 2)
    assert "Cannot write grid.csv: No space left on device. Free some" in result.err
    assert "16 paths of 1 min" in result.out
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_a_warning_is_shown_once(cli, monkeypatch, msft):
    def load_with_warnings(_):
        for _ in range(2):
            warnings.simplefilter("default")
            warnings.warn("Mind the gap.", stacklevel=1)
        return msft

    monkeypatch.setattr(qrjax, "load", load_with_warnings)
    assert cli("info msft-2012").err.count("Mind the gap.") == 1


def test_a_full_disk_anywhere_else_gets_a_message(cli, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device", "somewhere")

    monkeypatch.setattr(qrjax, "load", full)
    assert "Error: somewhere: No space left" in cli("info msft-2012", 2).err


def test_real_files_with_too_little_in_them(cli, real_data):
    assert "Too little data" in cli(f"fit {real_data}/msft-excerpt -o m", status=2).err
    assert "--hours" in cli(f"fit {real_data}/msft-hour --hours 12:00-13:00 -o m", status=2).err


def test_imports_are_lazy_and_change_no_setting():
    code = """
import sys, qrjax, qrjax.cli
assert not {"jax", "numpy", "pandas"} & set(sys.modules)
import jax
before = dict(jax.config.values)
qrjax.load("msft-2012").parameters(), qrjax.simulate, qrjax.impact, qrjax.build
assert not {"pandas", "scipy.signal", "sklearn", "matplotlib"} & set(sys.modules)
[getattr(qrjax, name) for name in qrjax.__all__]
assert before.items() <= jax.config.values.items()
"""
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


@pytest.mark.slow
def test_calibrating_impact(cli, tmp_path):
    cli("simulate msft-2012 --duration 2min --paths 16 --impact-m 0 -o flat.parquet")
    line = "fit-impact flat.parquet --model msft-2012 --tau 50 --beta 1.5 -o fitted"
    fit = cli(line + " --json")
    assert (fit["identified"], fit["tau"], set(fit["stderr"])) == (False, 50, {"tau", "beta", "m"})
    assert not (tmp_path / "fitted").exists()
    cli(line + " --force")
    assert cli("info fitted --json")["m_plus"] == fit["m"]

    match = cli("match-impact fitted -o matched --paths 512 --duration 1min --observe 3min --json")
    assert match["mse"] < 0.05
    assert cli("info matched --json")["m_plus"] == match["m"] > 0


@pytest.mark.slow
@pytest.mark.oldest
def test_the_authors_layout(cli):
    cli("export-params pfe-like -o theirs")
    assert cli("import-params theirs -o ours --tick 0.25 --json")["mes"] == [200] * 4


@pytest.mark.slow
def test_a_sweep(cli, tmp_path):
    line = "sweep pfe-like --strategy market-maker --duration 1min --paths 16"
    rows = cli(
        f"{line} --grid max_inventory=1,5 order_size=1,2 --grid latency=30us --plot p.png --json"
    )["rows"]
    assert [(row["max_inventory"], row["order_size"]) for row in rows] == [
        (1, 1),
        (1, 2),
        (5, 1),
        (5, 2),
    ]
    assert rows[0]["volume_mean"] < rows[3]["volume_mean"]
    assert rows[0]["pnl_stderr"] > 0
    assert "must be one of threshold" in cli(f"{line} --grid colour=1", status=2).err
    assert "finite number" in cli(f"{line} --grid threshold=high", status=2).err
    assert "0 or 1" in cli(f"{line} --grid self_impact=2", status=2).err
    assert "order_size must" in cli(f"{line} --grid order_size=-2", status=2).err


def test_validation(cli):
    cli("simulate msft-2012 --duration 2min --paths 16 -o own.parquet")
    statistics = cli("validate msft-2012 own.parquet --paths 64 --json")["statistics"]
    assert {"events_per_hour", "mid_std_60s", "move_continuation", "trade_sign_acf1"} < set(
        statistics
    )
    rate = statistics["events_per_hour"]
    assert rate["low"] < rate["simulated"] < rate["high"] < 1.2 * rate["real"]
    assert statistics["mid_std_300s"]["real"] is None


def test_a_command_prints_what_its_function_gives_with_the_same_defaults(cli):
    printed = cli("simulate msft-2012 --duration 1s --json")
    returned = qrjax.simulate("msft-2012", "1s").to_dict()
    del printed["seconds"], returned["seconds"]
    assert printed == returned
    assert cli("info msft-2012-anchored --json") == qrjax.load("msft-2012-anchored").to_dict()
