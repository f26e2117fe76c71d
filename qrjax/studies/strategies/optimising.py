"""Search a strategy's parameters, and judge the result on seeds that the search never met.

`FreeParameters` turns a strategy into a vector and back, `Evolution` searches such vectors, and
`optimise` runs the candidates.
"""

import copy
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple, Unpack

import jax
import numpy as np
import optax
from jaxtyping import Float64
from numpy.typing import ArrayLike
from scipy.stats import rankdata

from qrjax._host.display import Displayed, Lines
from qrjax._host.figures import (
    BLUE,
    GREY,
    ORANGE,
    draw_line_with_band,
    finish,
    leave_room_for_legend,
    new_figure,
)
from qrjax._host.files import PathLike
from qrjax._host.inputs import arguments
from qrjax._host.inputs.arguments import Duration, show_duration
from qrjax._host.json_values import Fields, json_object
from qrjax._host.progress import progress_bar
from qrjax.engine.running.batch import Batch
from qrjax.errors import QrjaxError, warn
from qrjax.experiment.accounts import Columns, PerPath, account_notes, path_pnl
from qrjax.experiment.assumptions import Assumptions
from qrjax.experiment.checks import check_rows
from qrjax.experiment.control_variates import PathValues
from qrjax.experiment.estimates import Estimate, mean_of, with_stderr
from qrjax.experiment.experiment import Experiment, Options
from qrjax.experiment.options import USUAL, DataOptions, takes_options
from qrjax.market.market import Market, money_fields
from qrjax.paper.order_sizes import check_order_sizes
from qrjax.studies.audit.check import Check
from qrjax.studies.audit.round_trips import check_round_trips
from qrjax.studies.gradients.differences import Vector, mirrored, size_of
from qrjax.studies.strategies.judging import checked_horizons, open_tape
from qrjax.studies.traders import Gain, TraderRun, checked_gain, gains_of, run_variants
from qrjax.trading.built_in import BUILT_IN, strategy_of
from qrjax.trading.strategy import Strategy

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from qrjax.studies.tape.check import TapeCheck

Free = str | Iterable[str] | Mapping[str, Sequence[ArrayLike] | None] | None
"""The names of the fields to search, or each one's (low, high). None stands for the default."""

_MOST_PARAMETERS = 100_000
_AUDIT_PATHS = 256


@dataclass(frozen=True, repr=False)
class Optimisation(Displayed):
    """The result of `optimise`. All but `history` is from seeds that the search did not use."""

    market: Market
    """The market that it ran on."""
    start: Strategy
    """The strategy that was given."""
    strategy: Strategy
    """The best strategy that the search found."""
    duration: float
    """The length of each path, in seconds."""
    before: Estimate
    """The objective of `start`, in currency a path."""
    after: Estimate
    """The objective of `strategy`."""
    gain: Estimate
    """The objective's rise from `start`, with the paired error."""
    final: Columns
    """Each held-out path's account under `strategy`."""
    history: Float64[np.ndarray, " generations"]
    """The mean objective of each generation's candidates, on that generation's own seeds."""
    exploits: tuple[Check, ...] | None
    """The audit's round trips that pay in this market; None if they were not tried."""
    tape: "TapeCheck | None" = None
    """Whether the cues of `strategy` paid on real data, if any was given."""
    assumptions: Assumptions = field(default_factory=Assumptions)
    """The model, Y, and whatever else the result rests on."""

    def to_dict(self) -> Fields:
        """Give the figures as the plain values that `qrjax optimise --json` prints."""
        exploits = None if self.exploits is None else [check.name for check in self.exploits]
        fields = {
            **money_fields(self.market),
            "parameters": asdict(self.strategy),
            **with_stderr(before=self.before, after=self.after, gain=self.gain),
            "exploits": exploits,
            "assumptions": self.assumptions,
        }
        if self.tape:
            fields["tape"] = self.tape.to_dict()
        return json_object(fields)

    def to_frame(self) -> "pd.DataFrame":
        """Make a table with a row for each generation."""
        import pandas as pd

        columns = {"generation": np.arange(len(self.history)), "objective": self.history}
        return self.assumptions.label(pd.DataFrame(columns))

    def plot(self) -> "Figure":
        """Draw the search's progress beside the results on unseen seeds."""
        title = f"Optimising {type(self.start).__name__} on {self.market.label}"
        figure, (ax,) = new_figure(title, self.assumptions.footnote())
        label = "candidates, on training seeds"
        ax.plot(self.history, "o-", color=GREY, markersize=3, linewidth=0.8, label=label)

        def draw_level(level: Estimate, colour: str, label: str) -> None:
            ends = [-0.5, len(self.history) - 0.5]
            draw_line_with_band(
                ax, ends, [level.value] * 2, level.stderr, color=colour, label=label
            )

        draw_level(self.before, ORANGE, "start, on unseen seeds")
        draw_level(self.after, BLUE, "result, on unseen seeds")
        ax.locator_params(axis="x", integer=True, min_n_ticks=1)
        leave_room_for_legend(ax, 0.3)
        finish(ax, f"Gain: {self.gain:,.2f}", x="generation", y="objective (currency a path)")
        return figure

    def _display(self) -> tuple[str, Lines]:
        lines = [
            ("from", f"{self.start}: {self.before:,.2f}"),
            ("to", f"{self.strategy}: {self.after:,.2f}"),
            ("gain", _describe_gain(self.gain)),
            ("audit", _describe_audit(self.exploits)),
        ]
        lines += account_notes(self.market, self.final)
        if self.tape:
            lines += self.tape._section("on the tape")
            lines += self.tape._data_lines()
        paths = f"{len(self.final['pnl']):,} unseen paths of {show_duration(self.duration)}"
        return f"Optimised {type(self.strategy).__name__} on {self.market.label}: {paths}", lines


def _describe_gain(gain: Estimate) -> str:
    if gain.value > 3 * gain.stderr:
        return f"{gain:,.2f}"
    if gain.value < -3 * gain.stderr:
        return f"{gain:,.2f}: worse than the start. Give the search more paths and generations"
    return f"{gain:,.2f}: within the noise"


def _describe_audit(exploits: tuple[Check, ...] | None) -> str:
    if exploits is None:
        return "not run"
    if not exploits:
        return "no round trip pays"
    names = "; ".join(f"{check.name} ({check.value:+.2f} {check.unit})" for check in exploits)
    return (
        "This market can be gamed, so the search may find that and not an edge. These round trips "
        f"pay in it: {names}. {exploits[0].cause}"
    )


@takes_options("venue", "signal", *USUAL, reads_data=True)
def optimise(
    market: Market | PathLike,
    strategy: Strategy | str,
    duration: Duration = "10min",
    paths: int = 2048,
    *,
    free: Free = None,
    objective: Gain | None = None,
    risk_aversion: float = 0.0,
    generations: int = 30,
    population: int = 16,
    training_paths: int = 32,
    audit: bool = True,
    data: object = None,
    horizons: Duration | Iterable[Duration] | None = None,
    **options: Unpack[DataOptions],
) -> Optimisation:
    """Find the parameters, arrays of weights included, at which a strategy does best.

        qrjax.optimise("msft-2012-anchored", "market-maker", free={"threshold": (0, 1)}).strategy

    Each generation tries `population` candidates on the same `training_paths`, which are new each
    time. The result is then run beside the start on held-out paths.

    Args:
        market: A market, a model file or a preset's name.
        strategy: A `Strategy`, or "signal", "imbalance" or "market-maker".
        duration: The length of each path: seconds, or text such as "10min".
        paths: The number of held-out paths, on which the result is judged.
        free: The fields to search, or a dict of each one's (low, high). By default all that hold
            floats. Without bounds a field is first tried within about half of its size.
        objective: Turns the columns of `Trading.final` into each path's gain in currency. By
            default it is the P&L as if the last position were closed.
        risk_aversion: So many times the objective's variance is taken off, in 1 / currency.
        generations: The number of steps of the search.
        population: The number of candidates in each generation.
        training_paths: The number of paths on which each candidate is tried.
        audit: Whether to try the audit's round trips first, and warn if the market can be gamed.
        data: Real order book files or a dataset, as `qrjax.fit` takes them. The result is then
            replayed on them and on simulated tapes, to see whether its cues paid. The search never
            sees them.
        horizons: The horizons of the markouts on `data`, as in `judge`.
        **options: With `data`: `hours` and the rest of `qrjax.data.open_days`.

    Returns:
        The best strategy found, and its gain over the start on the held-out paths.
    """
    start = strategy_of(strategy)
    experiment = Experiment.of(market, paths, options, least_paths=2)
    experiment = experiment.lasting(duration).for_strategies(start)
    market = experiment.market
    parameters = FreeParameters(start, free)
    generations = arguments.count("generations", generations, most=100_000)
    population = arguments.count("population", population, least=4, most=100_000)
    training_paths = arguments.count("training_paths", training_paths, least=2)
    goal = _Goal(
        gain=checked_gain("objective", objective, default=_closed_pnl),
        risk_aversion=arguments.not_negative("risk_aversion", risk_aversion),
    )
    check_rows(max(2 * experiment.paths, population * training_paths), "accounts")
    if data is None and horizons is not None:
        raise QrjaxError("horizons are those of the markouts on real data, and none was given.")
    horizons = checked_horizons(horizons, experiment.duration)
    tape = open_tape(data, market, horizons[0], options)
    exploits = _find_exploits(market, options) if audit else None

    trader = experiment.venue.trader(start, market)
    setup = experiment.setup(trader)

    def run(strategies: Sequence[Strategy], paths: int, seed: int) -> TraderRun:
        setups = [setup._replace(agent=replace(trader, strategy=own)) for own in strategies]
        return run_variants(
            replace(experiment, paths=paths, seed=seed, progress=False),
            Batch.of(setups, agents_vary=True),
            venues=[experiment.venue] * len(setups),
        )

    rng = np.random.default_rng(experiment.seed)
    held_out_seed, *training_seeds = rng.choice(2**32, 1 + generations, replace=False).tolist()
    search = Evolution(parameters.space, population, rng)
    history = []
    with progress_bar("Optimising", generations, show=experiment.progress) as advance:
        for seed in reversed(training_seeds):  # any other order would change seeded results
            candidates = [parameters.strategy(point) for point in search.ask()]
            training = run(candidates, training_paths, seed)
            fitness = np.array([goal.fitness(accounts) for accounts in training.accounts])
            search.tell(fitness)
            history.append(fitness.mean())
            advance(1)
    best = parameters.strategy(search.best())

    held_out = run([start, best], experiment.paths, held_out_seed)
    check_order_sizes(market, held_out.summary)
    start_accounts, best_accounts = held_out.accounts
    before = goal.of_paths(start_accounts).controlled()
    after = goal.of_paths(best_accounts).controlled()
    return Optimisation(
        market=market,
        start=start,
        strategy=best,
        duration=experiment.duration,
        before=mean_of(before),
        after=mean_of(after),
        gain=mean_of(after - before),
        final=best_accounts,
        history=np.array(history),
        exploits=exploits,
        tape=tape.check(replace(experiment, seed=held_out_seed), best, horizons) if tape else None,
        assumptions=experiment.assumptions(start),
    )


class _Goal(NamedTuple):
    """What the search maximises: the mean gain, less a multiple of its variance."""

    gain: Gain
    risk_aversion: float

    def of_paths(self, accounts: Columns) -> PathValues:
        gains = gains_of(self.gain, accounts)
        return gains.less_risk(self.risk_aversion, gains.values.mean())

    def fitness(self, accounts: Columns) -> float:
        """Estimate the goal from a candidate's training paths."""
        values, control = self.of_paths(accounts)
        if control is not None:
            # The paths are too few to find the best multiple of the control, so all is taken off.
            values = values - control
        return float(values.mean())


def _closed_pnl(accounts: Columns) -> PerPath:
    """Give the P&L of `trade`, less the half spread that closing the last position would cost."""
    return path_pnl(accounts) - accounts["closing_spread"]


def _find_exploits(market: Market, options: Options) -> tuple[Check, ...]:
    """Try the audit's round trips, and warn of those that pay."""
    plain: Options = {"venue": None, "signal": None, "seed": 0, "progress": False}
    audit = Experiment.of(market.drawn(), _AUDIT_PATHS, options | plain, checks_feedback=False)
    exploits = tuple(check for check in check_round_trips(audit) if not check.passed)
    if exploits:
        warn(_describe_audit(exploits))
    return exploits


class Space(NamedTuple):
    """Where a search may look."""

    start: Vector
    scale: Vector
    """The deviation of the first candidates from the start."""
    low: Vector
    high: Vector


class Evolution:
    """A search that needs only noisy scores: separable natural evolution strategies.

    Fills are discrete, so a strategy's P&L has no gradient along a path. The method is that of
    Schaul, Glasmachers and Schmidhuber (2011), with mirrored samples and optax's momentum. Each
    generation is one call to `ask` and one to `tell`.
    """

    def __init__(self, space: Space, population: int, rng: np.random.Generator) -> None:
        dimensions = len(space.start)
        self._space = space
        self._rng = rng
        self._noise_shape = (population // 2, dimensions)
        self._scale_learning_rate = (3 + np.log(dimensions)) / (5 * dimensions**0.5)
        self._momentum = optax.trace(decay=0.3)

        self._centre = space.start
        self._scale = space.scale
        self._velocity = self._momentum.init(space.start.astype(np.float32))
        self._centres: list[Vector] = []

    def ask(self) -> Float64[np.ndarray, "candidates n"]:
        """Draw the next generation's candidates."""
        self._noise = mirrored(self._rng.standard_normal(self._noise_shape))
        return self._within_bounds(self._centre + self._scale * self._noise)

    def tell(self, fitness: Float64[np.ndarray, " candidates"]) -> None:
        """Move toward the fitter of those candidates, and widen where the far ones did well."""
        ranks = rankdata(fitness)
        utility = 4 * (ranks - ranks.mean()) / len(ranks) ** 2  # the better half's sum to 1/2

        gradient = self._scale * (utility @ self._noise)
        move, self._velocity = self._momentum.update(gradient.astype(np.float32), self._velocity)
        self._centre = self._within_bounds(self._centre + np.asarray(move))
        self._centres.append(self._centre)

        log_growth = (self._scale_learning_rate * utility) @ (self._noise**2 - 1) / 2
        self._scale = self._scale * np.exp(log_growth)

    def best(self) -> Vector:
        """Give the mean of the last quarter of the centres, which averages out their noise."""
        count = max(len(self._centres) // 4, 1)
        return np.mean(self._centres[-count:], axis=0)

    def _within_bounds(self, points: np.ndarray) -> np.ndarray:
        return np.clip(points, self._space.low, self._space.high)


class FreeParameters:
    """The numbers in the `free` fields of a strategy, as one vector."""

    def __init__(self, strategy: Strategy, free: Free) -> None:
        bounds = _bounds_by_field(strategy, free)
        fields = vars(strategy)
        self.names = list(bounds)
        self._strategy = strategy
        self._leaves, self._structure = jax.tree.flatten([fields[name] for name in self.names])

        is_built_in = type(strategy) in BUILT_IN.values()
        least = 0.0 if is_built_in else -np.inf  # none of those has a negative parameter
        spaces = []
        for name, limits in bounds.items():
            for leaf in jax.tree.leaves(fields[name]):
                spaces.append(_space_of(name, np.ravel(leaf).astype(float), limits, least))
        if not 0 < sum(len(space.start) for space in spaces) <= _MOST_PARAMETERS:
            raise QrjaxError(f"free must name from 1 to {_MOST_PARAMETERS:,} numbers.")
        self.space: Space = jax.tree.map(lambda *parts: np.concatenate(parts), *spaces)

    def strategy(self, point: Vector) -> Strategy:
        """Copy the strategy, with the numbers of a point in its free fields."""
        ends = np.cumsum([np.size(leaf) for leaf in self._leaves])
        parts = np.split(point, ends[:-1])
        leaves = [_shaped_like(leaf, part) for leaf, part in zip(self._leaves, parts, strict=True)]
        values = jax.tree.unflatten(self._structure, leaves)
        strategy = copy.copy(self._strategy)
        vars(strategy).update(zip(self.names, values, strict=True))
        return strategy


def _bounds_by_field(strategy: Strategy, free: Free) -> dict[str, object]:
    """Read `free`. A field without bounds has None, and by default all with floats are free."""
    fields = vars(strategy)
    if free is None:
        free = [name for name in fields if any(map(_is_float, jax.tree.leaves(fields[name])))]
        if not free:
            raise QrjaxError(
                f"{strategy} has no parameter that is a float. Annotate its fields, and write "
                "1.0 for 1, or name whole-number ones in `free`."
            )
    if not isinstance(free, Mapping):
        free = dict.fromkeys(arguments.names("free", free))
    return {arguments.choice("Each of free", name, fields): free[name] for name in free}


def _space_of(name: str, start: Vector, limits: object, least: float) -> Space:
    """Make the space of one array or number in the field `name`."""
    count = len(start)
    if limits is None:
        scale = size_of(start) / 2 if start.any() else size_of(start)
        return Space(
            start=start,
            scale=np.full(count, scale),
            low=np.full(count, least),
            high=np.full(count, np.inf),
        )

    problem = f"The bounds of {name} must be a valid (low, high), not {limits!r:.60}."
    ends = arguments.listed(f"The bounds of {name}", limits, _read_bound)
    if len(ends) != 2 or any(end.size not in (1, count) for end in ends):
        raise QrjaxError(problem)
    low = np.broadcast_to(ends[0], count)
    high = np.broadcast_to(ends[1], count)
    if np.any(low < least) or np.any(low >= high):
        raise QrjaxError(problem)
    return Space(start=np.clip(start, low, high), scale=(high - low) / 4, low=low, high=high)


def _read_bound(name: str, given: ArrayLike) -> Vector:
    """Read one bound for all numbers of a field, or one for each."""
    return np.array([arguments.ratio(name, number) for number in np.ravel(given).tolist()])


def _is_float(leaf: ArrayLike) -> bool:
    return np.asarray(leaf).dtype.kind == "f"


def _shaped_like(leaf: ArrayLike, numbers: Vector) -> ArrayLike:
    """Give the numbers the type and the shape of the value whose place they take."""
    if type(leaf) is float:
        return float(f"{numbers[0]:.6g}")  # so that the strategy prints as it ran
    if not _is_float(leaf):
        numbers = np.rint(numbers)
    array = numbers.reshape(np.shape(leaf)).astype(np.asarray(leaf).dtype)
    return array.item() if isinstance(leaf, int) else array
