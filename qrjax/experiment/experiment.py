"""One description of an experiment, over which every study is a thin function."""

import re
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Annotated, Any, NamedTuple, Self

import jax

from qrjax._host.files import PathLike
from qrjax._host.inputs import arguments
from qrjax._host.inputs.arguments import Duration
from qrjax._host.workers import Scheduler
from qrjax.engine.agent import Agent
from qrjax.engine.record import Recorder
from qrjax.engine.running.batch import Batch
from qrjax.engine.running.driver import Precision, total
from qrjax.engine.running.job import MAX_PATHS, Job, RunOptions, Summary
from qrjax.engine.setup import Path, Setup
from qrjax.errors import QrjaxError
from qrjax.experiment.assumptions import Assumptions
from qrjax.experiment.checks import check_event_counter, check_feedback, checked_venue
from qrjax.experiment.estimates import Estimate
from qrjax.market.loading import load
from qrjax.market.market import Market
from qrjax.market.requirements import require_open
from qrjax.market.tables import CLOCKS
from qrjax.model.influences.signal import Signal
from qrjax.model.next_event.clocks import Clock
from qrjax.model.numerics.time import Time
from qrjax.model.parameters import Parameters
from qrjax.trading.built_in import BUILT_IN
from qrjax.trading.check import check_and_detect_prints
from qrjax.trading.strategy import Strategy
from qrjax.trading.venue import Venue


class Options(RunOptions, total=False):
    """The keywords that studies share, for type checkers. `Experiment` describes them."""

    venue: Venue | None
    signal: Signal | None
    clock: str | Clock
    seed: int
    until_stderr: float | str | None


OPTIONS = frozenset(Options.__annotations__)


class Means(NamedTuple):
    """The figures of a study to which `until_stderr` applies."""

    unit: str
    """That of the figures: "currency", "bps" or "ticks"."""
    of: Callable[[Summary], Iterable[Estimate]]
    """Gives the figures from the paths that have run so far."""


class Totals(NamedTuple):
    """What a run returns."""

    summary: Summary
    seconds: float
    """Wall time, without compilation."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Experiment:
    """A market, the terms on which it is traded, its paths, and how to run them.

    `Experiment.of` checks what a user gave. A study derives the experiments of its further runs
    with `dataclasses.replace`.

    The annotated fields are the options that studies share. `takes_options` copies their defaults
    and descriptions into each study's signature and docstring.
    """

    market: Market
    paths: int
    duration: float = 0.0
    """The seconds of a path, once `lasting` has set them."""

    venue: Annotated[
        Venue,
        "Fees, latency, races and limits. By default there are no fees. A strategy then has its "
        "own latency or the market's, and can lose races. An order that is priced loses none.",
    ] = field(default_factory=Venue)
    signal: Annotated[
        Signal | None,
        "A simulated forecast, which moves the market and which a strategy sees. By default it is "
        "the forecast of the market's day, or else the strategy's `default_signal`.",
    ] = None
    clock: Annotated[
        str | Clock,
        'The model of waiting times: "exponential", "mixture", "empirical", or one of your own.',
    ] = "mixture"
    seed: Annotated[int, "The same seed gives the same result."] = 0
    until_stderr: Annotated[
        float | str | None,
        "Stop before `paths` once every mean has this standard error. Give a share of the mean, as "
        'in "5%", or a number: in currency for a P&L, in bps for a cost, and in ticks for impact.',
    ] = None

    # The rest say how to run, and do not change a result.
    progress: Annotated[bool, "Show a progress bar."] = False
    threads: Annotated[
        int | None, "How many threads simulate. By default there is one for each core or device."
    ] = None
    block_size: Annotated[int | None, "How many paths a thread takes at a time."] = None
    scheduler: Annotated[Scheduler, "A Dask address or client, to run on a cluster."] = None
    checkpoint: Annotated[
        PathLike | None, "A folder in which progress is kept. The same call then resumes from it."
    ] = None
    devices: Annotated[
        Sequence[jax.Device] | None, "Which of `jax.local_devices()` to run on; by default all."
    ] = None
    backend: Annotated[
        str | None, '"kernel" or "plain". By default a CPU takes the kernel, which is faster.'
    ] = None

    @classmethod
    def of(
        cls,
        market: Market | PathLike,
        paths: int,
        options: Options,
        *,
        least_paths: int = 1,
        checks_feedback: bool = True,
    ) -> Self:
        """Check a study's arguments.

        Args:
            market: A market, a model file or a preset's name.
            paths: How many independent paths to run.
            options: The study's keywords. Those that say how to read data are left to the study.
            least_paths: The fewest paths from which the study can work out its result.
            checks_feedback: Whether to warn of a feedback that is too strong. A study that varies
                the feedback, or that looks for such faults, does without.
        """
        market = load(market)
        if checks_feedback:
            check_feedback(market)
        paths = arguments.count("paths", paths, least=least_paths, most=MAX_PATHS)
        checked = checked_options(options)
        checked["venue"] = checked_venue(options.get("venue"), market)
        shared: dict[str, Any] = {name: x for name, x in checked.items() if name in OPTIONS}
        return cls(market=market, paths=paths, **shared)

    def lasting(self, duration: Duration, *, trades: bool = True) -> Self:
        """Give the paths their length, and place them in the market's day.

        Only a run in which nobody `trades` may go on after the close.
        """
        seconds = arguments.seconds("duration", duration)
        market = self.market.for_run(seconds)
        if trades:
            require_open(market, seconds)
        check_event_counter(market, seconds)
        return replace(self, market=market, duration=seconds)

    def for_strategies(self, *strategies: Strategy) -> Self:
        """Check the strategies that will trade, and settle the signal that all of them see."""
        own = [x for x in strategies if type(x) not in BUILT_IN.values()]
        prints = [check_and_detect_prints(strategy) for strategy in own]
        experiment = self.with_signal_of(*strategies)
        if any(prints):
            # Its lines should come one path after another, and none from a lane that only pads.
            return replace(experiment, block_size=1, threads=1)
        return experiment

    def with_signal_of(self, *strategies: Strategy) -> Self:
        """Without a signal, take the forecast of the market's day, or the first strategy's own."""
        if self.signal is not None:
            return self
        defaults = (x.default_signal for x in strategies if x.default_signal)
        return replace(self, signal=self.market.forecast or next(defaults, None))

    def for_replay(self) -> Self:
        """Run one path at a time on this machine, and hold no cluster, device or folder."""
        return replace(
            self, block_size=1, progress=False, scheduler=None, checkpoint=None, devices=None
        )

    def parameters(self) -> Parameters:
        """Turn the market, the clock and the signal into the arrays that the engine simulates."""
        return self.market.parameters(self.clock, self.signal)

    def setup(self, agent: Agent | None = None, recorder: Recorder | None = None) -> Setup:
        """Gather all that decides a path except its key. Without an agent the market runs alone."""
        params = self.parameters()
        if agent is None:
            params = params.without_agent()
        return Setup(params, Time.of(self.duration), agent or Agent(), recorder or Recorder())

    def assumptions(
        self, strategy: Strategy | None = None, swept: Collection[str] = ()
    ) -> Assumptions:
        """List what the result of trading at the venue rests on, apart from the `swept` keys."""
        return Assumptions.of(
            self.market,
            self.venue,
            strategy=strategy,
            signal=self.signal,
            clock=self.clock,
            swept=swept,
        )

    def assumptions_without_orders(self) -> Assumptions:
        """List what a result of the market alone rests on."""
        return Assumptions.without_orders(self.market, self.clock, self.signal)

    @property
    def run_options(self) -> RunOptions:
        """The fields that the engine's driver takes."""
        return RunOptions(
            progress=self.progress,
            threads=self.threads,
            block_size=self.block_size,
            scheduler=self.scheduler,
            checkpoint=self.checkpoint,
            devices=self.devices,
            backend=self.backend,
        )

    def run(
        self,
        label: str,
        batch: Batch | Setup,
        summarise: Callable[[Path, range], Summary],
        *,
        settings: tuple[object, ...] = (),
        means: Means | None = None,
    ) -> Totals:
        """Run the paths, and add up their summaries.

        Args:
            label: Shown on the progress bar. It is part of a checkpoint's name.
            batch: One setup, or a batch of them, each of which runs on the same paths.
            summarise: Turns a block of finished paths and their lanes into what is kept of them.
            settings: Whatever else `summarise` depends on. It is part of a checkpoint's name.
            means: The figures by which `until_stderr` stops the run. Without them all paths run.
        """
        if isinstance(batch, Setup):
            batch = Batch.of([batch])
        job = Job(label, batch, self.paths, self.seed, summarise, settings)
        summary, seconds = total(job, self.run_options, self._precision(means))
        return Totals(summary, seconds)

    def _precision(self, means: Means | None) -> Precision | None:
        if self.until_stderr is None or means is None:
            return None
        stderr, unit = _read_until_stderr(self.until_stderr)
        if unit not in (None, "%", means.unit):
            raise QrjaxError(
                f"until_stderr is in {means.unit} here, or a share as in 5%; not "
                f"{self.until_stderr!r}."
            )
        return Precision(stderr, is_share=unit == "%", means=means.of)


def checked_options(options: Options) -> Options:
    """Check the options that need no market. A study may do so before it reads data or fits one."""
    checked = options.copy()
    if "seed" in options:
        checked["seed"] = arguments.seed("seed", options["seed"])
    if "clock" in options:
        checked["clock"] = _checked_clock(options["clock"])
    if options.get("threads") is not None:
        checked["threads"] = arguments.count("threads", options["threads"], most=1024)
    if options.get("until_stderr") is not None:
        _read_until_stderr(options["until_stderr"])
    return checked


def _checked_clock(clock: str | Clock) -> str | Clock:
    if isinstance(clock, str):
        return arguments.choice("clock", clock, CLOCKS)
    if not hasattr(clock, "wait"):
        raise QrjaxError(f"clock must be one of {', '.join(CLOCKS)}, or have a `wait` method.")
    return clock


def _read_until_stderr(given: object) -> tuple[float, str | None]:
    """Split it into a number and its unit, which is "%", "bps", "ticks" or None."""
    if isinstance(given, str):
        if given.strip().endswith("%"):
            return arguments.positive("until_stderr", given, arguments.ratio), "%"
        with_unit = re.fullmatch(r"(.*?)\s*(bp|tick)s?", given.strip().lower())
        if with_unit:
            return arguments.positive("until_stderr", with_unit[1]), f"{with_unit[2]}s"
    return arguments.positive("until_stderr", given), None
