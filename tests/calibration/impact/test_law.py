"""The impact law as a formula, and its fit to past orders."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad

import qrjax
from qrjax import ImpactLaw, QrjaxError
from qrjax.calibration.tuning.anchor_settings import with_supported_law
from qrjax.market.loading import PRESET_FOLDER
from qrjax.market.session import Session
from tests import drawn

# Whether the preset's book supports a law is beside the point of these tests.
pytestmark = pytest.mark.filterwarnings("ignore:Y = .* is more than the book:qrjax.QrjaxWarning")

DONORS = PRESET_FOLDER / "donors"
LAW = ImpactLaw(0.6, 0.55, 0.4, volatility=20.0, volume=1e6, linear_below=5000.0)


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def plain_impact(law, times, shares, now):
    total = 0.0
    for amplitude, half_life in zip(amplitudes(law), law.half_lives, strict=True):
        held = sum(q * 0.5 ** ((now - t) / half_life) for t, q in zip(times, shares, strict=True))
        x = held / law.linear_below
        total += amplitude * x * (1 + x * x) ** ((law.exponent - 1) / 2)
    return total


amplitudes = functools.cache(lambda law: np.asarray(jax.jit(ImpactLaw.amplitudes)(law)))
# Called eagerly, each of their operations would be compiled by itself for each shape.
curve_of, cost_of, steady_peak_of, steady_cost_of = (
    jax.jit(getattr(ImpactLaw, name)) for name in ("curve", "cost", "steady_peak", "steady_cost")
)


@pytest.mark.parametrize(
    "law", [LAW, LAW._replace(exponent=1.0, decay=0.05), LAW._replace(decay=0.95)]
)
def test_the_decay_means_what_it_says(law):
    times = (np.arange(6000) + 0.5) / 10
    peak, left = curve_of(law, times, np.full(6000, 1e5 / 6000), np.array([600, 3600.0])).tolist()
    assert 1 - left / peak == pytest.approx(law.decay, abs=1e-4)
    assert steady_peak_of(law, 1e5, 600) == pytest.approx(peak, rel=1e-4)
    cost = float(cost_of(law, times, np.full(6000, 1e5 / 6000))) / 1e5
    assert steady_cost_of(law, 1e5, 600) == pytest.approx(cost, rel=1e-3)


def over_the_formula(law, sizes, rates):
    """The peak of each order over Y σ (Q / V)^δ, with a day's σ and V."""
    hours = law.day / 3600
    sizes = np.array(sizes)[:, None]
    peaks = steady_peak_of(law, sizes * hours * law.volume, sizes / np.array(rates) * law.day)
    return np.asarray(peaks) / (law.y * law.volatility * hours**0.5 * sizes**law.exponent)


@pytest.mark.parametrize(
    "name",
    ["msft-2012-anchored", *sorted(DONORS.glob("*.qrjax"))],
    ids=lambda x: getattr(x, "stem", x),
)
@pytest.mark.parametrize("hours", [4, 6.5, 8.5])
def test_usual_orders_have_the_impact_of_the_formula(name, hours):
    """On other orders than the sixteen that define Y, and in days of other lengths."""
    market = qrjax.load(name)
    session = Session(hours=(0, round(3600 * hours)))
    market = with_supported_law(
        market.replace(anchor=dataclasses.replace(market.anchor, session=session))
    )
    ratios = over_the_formula(market.law, np.geomspace(0.003, 0.1, 9), np.geomspace(0.01, 0.3, 9))
    assert market.law.y == 0.5 or "the most that this book supports" in market.anchor.basis
    assert 0.7 < ratios.min() < ratios.max() < 1.3
    assert ratios.mean() == pytest.approx(1, abs=0.03)


def test_y_is_right_in_the_mean_at_any_exponent_and_decay():
    ratios = over_the_formula(LAW, np.geomspace(0.003, 0.1, 9), np.geomspace(0.01, 0.3, 9))
    assert ratios.mean() == pytest.approx(1, abs=0.03)


@pytest.mark.slow
def test_the_curve_and_the_cost_equal_plain_sums():
    times, shares = [0, 5, 5, 400], [30_000, -2000, 700, -45_000]
    curve = LAW.curve(times, shares, [0, 5, 6, 9000])
    expected = [plain_impact(LAW, times[:n], shares[:n], t) for n, t in enumerate([0, 5])]
    expected += [plain_impact(LAW, times[:n], shares[:n], t) for n, t in ((3, 6), (4, 9000))]
    np.testing.assert_allclose(curve, expected, rtol=1e-9)
    np.testing.assert_allclose(LAW.curve(times[::-1], shares[::-1], [0, 5, 6, 9000]), expected)

    def child(n):
        def price(x):
            return plain_impact(LAW, times[: n + 1], [*shares[:n], x], times[n])

        return quad(price, 0, shares[n])[0]

    assert LAW.cost(times, shares) == pytest.approx(sum(map(child, range(4))), rel=1e-7)


def test_impact_is_linear_for_small_orders_and_a_power_for_large_ones():
    slope = jax.jit(jax.grad(lambda x: jnp.log(LAW.steady_peak(jnp.exp(x), 600))))
    assert slope(np.log(100.0)) == pytest.approx(1, abs=1e-3)
    assert slope(np.log(1e7)) == pytest.approx(0.55, abs=1e-3)


def test_no_round_trip_pays_even_under_gradient_descent():
    times = np.cumsum(np.random.default_rng(0).lognormal(3, 2, (64, 12)), axis=1)

    @jax.jit
    @jax.vmap
    def descend(times, x):
        def cost(x):
            return LAW.cost(times, 1e5 * (x - x.mean()) / jnp.linalg.norm(x - x.mean())) / 1e5

        return cost(jax.lax.fori_loop(0, 200, lambda _, x: x - jax.grad(cost)(x), x)), cost(x)

    best, first = descend(times, np.random.default_rng(1).normal(size=times.shape))
    assert np.median(best / first) < 0.5
    assert best.min() > 0


def test_gradients_equal_finite_differences():
    def peak(x):
        law = LAW._replace(y=x[0], exponent=x[1], decay=x[2])
        return law.curve(jnp.array([0, x[3]]), jnp.array([1e4 * x[4], 5e4]), [900.0])[0]

    x, step, peak = np.array([0.5, 0.5, 0.3, 100, 3]), 1e-5, jax.jit(peak)
    differences = [(peak(x + d) - peak(x - d)) / (2 * step) for d in step * np.eye(5)]
    np.testing.assert_allclose(jax.grad(peak)(x), differences, rtol=1e-5)


def past_orders(market, count, seed, noise=1.0, longest=20_000):
    rng = np.random.default_rng(seed)
    shares = np.rint(np.exp(rng.uniform(np.log(2e4), np.log(2e6), count)))
    seconds = np.exp(rng.uniform(np.log(60), np.log(longest), count))
    cost = jax.jit(ImpactLaw.steady_cost)(market.law, shares, seconds)
    moves = market.law.volatility * np.sqrt(seconds / 3 / 3600) * rng.standard_t(5, count)
    columns = {"side": rng.choice(["BUY", "Sell"], count), "shares": shares, "duration_s": seconds}
    spread = market.start_books[:, 0].mean() / 2
    return pd.DataFrame(columns | {"slippage_ticks": cost + spread + noise * moves})


@pytest.mark.slow
def test_the_fit_recovers_a_law_and_its_intervals_cover_it(anchored):
    truth = {"y": 0.8, "exponent": 0.6, "decay": 0.5}
    fits = [
        qrjax.fit_law(past_orders(anchored.with_law(**truth), 2000, seed), anchored, free=truth)
        for seed in range(60)
    ]
    for name, value in truth.items():
        z = np.array([(fit.estimates[name] - value) / fit.stderr[name] for fit in fits])
        assert abs(z.mean()) < 4 / np.sqrt(60)
        assert z.std() == pytest.approx(1, abs=4 / np.sqrt(120))
        assert np.mean([x.intervals[name][0] < value < x.intervals[name][1] for x in fits]) > 0.85
    assert "fitted to 2,000 past orders" in repr(fits[0].market)


def test_the_figure_shows_measured_and_expected_slippage_by_size(anchored):
    """Every order paid a tick more than the law and the spread, and the fit may not raise Y."""
    orders = past_orders(anchored, 2000, 0, noise=0)
    orders["slippage_ticks"] += 1
    fit = qrjax.fit_law(orders, anchored, free="decay")
    by_size = fit.to_frame().sort_values("shares")
    deciles = by_size.groupby(np.arange(2000) // 200)

    (ax,) = drawn.figure_of(fit).axes
    sizes = deciles["shares"].mean()
    slippage = deciles["slippage_ticks"].agg(["mean", "sem"]).to_numpy()
    drawn.assert_estimates(*drawn.error_bars(ax), sizes, slippage)
    drawn.assert_line(drawn.line(ax, "impact law"), sizes, deciles["expected_ticks"].mean())


@pytest.mark.slow
@pytest.mark.oldest
def test_what_the_orders_do_not_tell_is_held(anchored):
    orders = past_orders(anchored, 2000, 0, longest=61).assign(shares=50_000)
    fit = qrjax.fit_law(orders.assign(duration_s=60), anchored)
    assert list(fit.estimates) == ["y"]
    assert fit.market.law.decay == anchored.law.decay
    assert "do not tell the decay" in repr(fit)


def test_slippage_in_any_unit_gives_one_law(anchored):
    orders = past_orders(anchored.with_law(0.9), 2000, 0, noise=0)
    ticks, sign = orders.pop("slippage_ticks"), np.where(orders["side"] == "BUY", 1, -1)
    for columns in (
        {"slippage_bps": ticks * 0.01 / 30.885 * 1e4},
        {"slippage_bps": ticks * 0.01 / 40 * 1e4, "arrival_price": 40},
        {"arrival_price": 40, "fill_price": 40 + sign * ticks * 0.01},
    ):
        fit = qrjax.fit_law(orders.assign(**columns), anchored)
        assert fit.estimates == pytest.approx({"y": 0.9, "exponent": 0.5, "decay": 1 / 6}, abs=1e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x[:5], "too few"),
        (lambda x: x.assign(side="long"), "'long' in side.*buy or sell"),
        (lambda x: x.assign(shares=134.8), "fraction of a share"),
        (lambda x: x.assign(slippage_bps=1), "Keep one"),
        (lambda x: x.assign(side=0), "side other than"),
        (lambda x: x.assign(shares=-x["shares"]), "not that of its side"),
        (lambda x: x.rename(columns={"slippage_ticks": "slippage"}), "has no unit"),
        (lambda x: x.drop(columns="slippage_ticks"), "slippage_bps or slippage_ticks"),
        (
            lambda x: x.assign(
                slippage_ticks=np.where(x["side"] == "BUY", 1, -1) * x["slippage_ticks"]
            ),
            "sales have a negative mean",
        ),
    ],
)
def test_bad_tables_of_orders_are_named(anchored, change, message):
    with pytest.raises(QrjaxError, match=message):
        qrjax.fit_law(change(past_orders(anchored, 2000, 0)), anchored)


def test_doubtful_orders_are_named(anchored, tmp_path):
    orders = past_orders(anchored, 2000, 0)
    orders.loc[7, "slippage_ticks"] = 9999
    with pytest.raises(QrjaxError, match=r"'400' in arrival_price .* trades at 30\.885"):
        qrjax.fit_law(orders.assign(arrival_price=400), anchored)
    assert "Order number 8 is far out" in repr(qrjax.fit_law(orders, anchored))
    (tmp_path / "o.csv").write_text("side;shares;duration_s;slippage_bps\nsell;500;1.200;8,96\n")
    with pytest.raises(QrjaxError, match=r"'1\.200' in duration_s on line 2.* 1200 or 1"):
        qrjax.fit_law(tmp_path / "o.csv", anchored)
