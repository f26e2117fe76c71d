from functools import reduce
from html.parser import HTMLParser

import numpy as np
import pytest
from matplotlib.figure import Figure

import qrjax
from qrjax.data import open_days
from qrjax.data.dataset import period_of
from qrjax.data.table import columns_of, event_table
from qrjax.model.events import ADD, CANCEL, CREATE, TRADE
from qrjax.report import plot_latency_mode
from qrjax.studies import Audit, Check
from qrjax.studies.validation.forecast import LinearForecast, normal_equations
from qrjax.studies.validation.scorecard import Replicas, score_statistic
from qrjax.studies.validation.statistics import STATISTICS, count_seconds
from qrjax.studies.validation.study import _describe_data
from qrjax.studies.validation.tallies import Sums, tally


def simulated(market, duration, paths, seed):
    return qrjax.simulate(market, duration, paths, record="events", seed=seed).to_frame()


@pytest.fixture(scope="module")
def own_output(msft):
    return simulated(msft, "4min", 16, seed=5)


def test_statistics_of_a_day_worked_by_hand(msft):
    rows = [  # second, kind, side, size, bid, ask, bid queue, ask queue
        (0, ADD, -1, 300, 100, 101, 300, 600),
        (1.5, TRADE, 1, 600, 100, 101, 600, 600),
        (1.6, CREATE, -1, 300, 100, 102, 600, 900),
        (2.5, TRADE, 1, 900, 101, 102, 300, 900),
        (2.6, CREATE, -1, 300, 101, 103, 300, 300),
        (3.5, TRADE, -1, 300, 102, 103, 300, 300),
        (3.6, CREATE, 1, 300, 101, 103, 300, 300),
        (4.5, CANCEL, 1, 100, 101, 102, 300, 300),
    ]
    time, kind, side, size, bid, ask, bid_1, ask_1 = np.array(rows).T
    deep = {f"{name}_{i}": 300 for name in ("bid", "ask") for i in (2, 3, 4)}
    day = event_table(
        day=0, time_ns=np.rint(time * 1e9), kind=kind, side=side, level=kind != CREATE, size=size,
        bid_price=bid, ask_price=ask, bid_1=bid_1, ask_1=ask_1, **deep,
    )  # fmt: skip
    sums = tally(day, msft).sums
    expected = {
        "events_per_hour": 7 / 4.5 * 3600,
        "trade_share": 3 / 8,
        "trade_size_mean": 2,
        "trade_sign_acf1": 0,
        "move_continuation": 0.5,  # up, up, down
        "mid_std_1s": np.std([0, 1, 1, -1]),
    }
    with np.errstate(all="ignore"):
        assert {name: STATISTICS[name].value(sums) for name in expected} == pytest.approx(expected)
        assert sums.events.responses["trade"][1].value == 0.5

    after_a_halt = day.assign(after_gap=day["after_gap"] | (day.index == 5))
    products = tally(after_a_halt, msft).sums.trades.sign_products[1]
    assert (products.n, products.total) == (1, 1)


@pytest.mark.slow
@pytest.mark.parametrize("days", [1, 4])
def test_a_market_passes_against_its_own_output_at_the_stated_rate(msft, days):
    lessons, exams = (simulated(msft, "4min", 384, seed).groupby("day") for seed in (2, 1))
    equations = [normal_equations(columns_of(day), msft.mes[0]) for _, day in lessons]
    forecast = LinearForecast.fit(equations, msft.mes[0])
    tallies = [tally(day, msft, forecast).sums for _, day in exams]
    replicas, others, inside = Replicas(tallies[:192], days), tallies[192:], []
    for start in range(0, 192, days):
        real = reduce(Sums.plus, others[start : start + days])
        verdicts = [score_statistic(x, real, replicas).verdict for x in STATISTICS.values()]
        inside.append(np.mean([v == "matches" for v in verdicts if v != "too little data"]))
    stderr = np.sqrt(2 * days / 192) * np.std(inside)
    # A band includes its ends, so statistics with few possible values pass a little more often.
    assert 0.95 - 3 * stderr < np.mean(inside) < 0.96 + 3 * stderr


@pytest.mark.filterwarnings("ignore:The hourly rates of")
def test_a_wrong_market_fails_on_the_right_lines(msft, own_output):
    def verdicts(market):
        return {
            name: x.verdict for name, x in qrjax.validate(market, own_output, 64).statistics.items()
        }

    slow = verdicts(msft.replace(mean_waits=1.2 * msft.mean_waits))
    assert slow["events_per_hour"] == "differs"
    assert {slow[name] for name in ("add_share", "trade_size_mean", "trade_sign_acf1")} <= {
        "matches",
        "close",
    }

    sizes = msft.sizes.copy()
    sizes[:, 8:10] = sizes[:, 8:10] @ np.eye(50)[np.minimum(2 * np.arange(50) + 1, 49)]
    large = verdicts(msft.replace(sizes=sizes))
    assert large["trade_size_mean"] == large["volume_per_hour"] == "differs"
    assert large["events_per_hour"] != "differs"
    assert large["mid_std_300s"] == "too little data"


@pytest.mark.slow
def test_the_report_stands_alone_and_keeps_names_as_text(msft, own_output, tmp_path):
    validation = qrjax.validate(msft.replace(name="<script>x</script>"), own_output, 64)
    check = Check("<b>a wall</b>", "round trips", False, 1.0, 0.1, "", "<i>pays</i>", "<u>why</u>")
    ratios = [check._replace(name="ratio", topic="variance")] * 4
    validation.save_report(tmp_path / "report.html", Audit(validation.market, (check, *ratios), 64))
    tags, texts = [], []
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.handle_data = texts.append
    parser.feed((tmp_path / "report.html").read_text(encoding="utf-8"))
    names = [tag for tag, _ in tags]
    assert not {"script", "i", "u"} & set(names)
    assert {"Audit: failed", "<b>a wall</b>"} < set(texts)
    assert "Validation of <script>x</script>" in texts
    assert names.index("table") < names.index("img")
    assert names.count("img") == 35
    assert all(a.get("src", "data:").startswith("data:") and "href" not in a for _, a in tags)
    assert sum(d.verdict == "differs" for d in validation.distances.values()) == 0


def test_the_real_statistics_of_the_msft_hour(msft, real_data):
    sums = tally(qrjax.read_events(real_data / "msft-hour", hours="all"), msft).sums
    expected = {"events_per_hour": 57_082, "volume_per_hour": 6626, "moves_per_hour": 525}
    expected |= {"mid_std_10s": 1.28, "mid_std_60s": 3.31, "trades_at_wide_spread": 0.064}
    expected |= {"move_continuation": 0.52, "trade_sign_acf1": 0.58}
    assert {name: STATISTICS[name].value(sums) for name in expected} == pytest.approx(
        expected, rel=0.01
    )


@pytest.mark.slow
def test_a_coarse_clock_is_named_where_it_misleads(msft, own_output):
    rounded = own_output.assign(time_ns=own_output["time_ns"] // 10**7 * 10**7)
    with pytest.warns(qrjax.QrjaxWarning, match="steps of 10 ms"):
        coarse_data = qrjax.validate(msft, rounded, 64)
    coarse_fit = qrjax.validate(msft.replace(provenance={"clock_step_s": 0.01}), own_output, 64)
    fine = qrjax.validate(msft, own_output, 64)
    for result, said in ((coarse_data, True), (coarse_fit, True), (fine, False)):
        assert ("not measured" in result.statistics["waits_below_latency"].label) == said
        assert ("10 ms" in result.description.get("latency", "")) == said
        assert ("10 ms" in plot_latency_mode(result, Figure().subplots()).get_title()) == said
    assert fine.to_frame().drop(columns="label").equals(coarse_fit.to_frame().drop(columns="label"))


@pytest.fixture(scope="module")
def quiet(msft):
    return msft.replace(
        mean_waits=20 * msft.mean_waits,
        events_per_hour=msft.events_per_hour / 20,
        volume_per_hour=msft.volume_per_hour / 20,
        provenance={},
    )


@pytest.fixture(scope="module")
def quiet_day(quiet):
    """From 10:00 to 11:00."""
    paths = qrjax.simulate(quiet, "1h", 16, record="events", clock="exponential").to_frame()
    day = paths[paths["day"] == 0]
    return day.assign(day=20240304, time_ns=day["time_ns"] + 36_000 * 10**9)


def test_replicas_are_cut_into_blocks_as_the_data_is(quiet, quiet_day):
    validation = qrjax.validate(quiet, quiet_day, 64, clock="exponential", blocks="odd")
    measured = validation._measurements
    for sums, days in ((measured.real, 1), (measured.replicas.pooled, 64)):
        assert count_seconds(sums) / days == pytest.approx(1800, rel=0.02)
        # Three blocks hold 3 × 300 windows of five minutes. Half an hour in one would hold 1,500.
        assert sums.prices.mid_changes[300].n / days == pytest.approx(900, rel=0.03)


@pytest.mark.parametrize(
    ("fitted", "options", "words"),
    [
        ("even", {"blocks": "odd"}, "odd 10-minute blocks; held out"),
        ("even", {"blocks": "even"}, "even 10-minute blocks; in the period"),
        (None, {"blocks": "odd"}, "; in the period"),
        ("even", {}, "; in the period"),
        ("even", {"blocks": "odd", "hours": "10:10-11:00"}, "; in the period"),
        (None, {"hours": "10:10-11:00"}, "was fitted to, which is "),
        ("even", {"blocks": "odd", "hours": "09:55-11:00"}, "; in the period"),
    ],
)
def test_only_the_other_blocks_are_called_held_out(quiet, quiet_day, fitted, options, words):
    provenance = {"period": period_of(open_days(quiet_day, blocks=fitted))}
    market = quiet.replace(provenance=provenance | ({"blocks": fitted} if fitted else {}))
    assert words in _describe_data(open_days(quiet_day, **options), market, 1800)
