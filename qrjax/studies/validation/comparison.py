"""Set the recipes side by side on the same data."""

import html
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import pandas as pd

from qrjax._host.display import Displayed, Lines, table
from qrjax._host.inputs import arguments
from qrjax.calibration.fitting import RECIPES, fit
from qrjax.data import Dataset, open_days
from qrjax.data.blocks import other_half
from qrjax.data.opening import open_for
from qrjax.data.read_options import ReadOptions
from qrjax.errors import QrjaxError, QrjaxWarning
from qrjax.market.tables import CLOCKS
from qrjax.model.next_event.clocks import Clock
from qrjax.studies.validation.scorecard import Score, short, with_unit
from qrjax.studies.validation.study import Validation, checked_paths, validate

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Displayed):
    """The result of `compare`."""

    validations: dict[str, Validation]
    """By recipe. Each holds its fitted `market`."""
    failures: dict[str, str]
    """Why each of the other recipes could not be fitted or judged."""
    held_out: bool
    """Whether the recipes were judged on other data than they were fitted to."""
    description: dict[str, str]
    """What was compared, in words."""

    @property
    def lines_that_differ(self) -> dict[str, int]:
        """By recipe, how many lines of the scorecard have the verdict that it differs."""
        return {
            recipe: sum(score.verdict == "differs" for score in validation.statistics.values())
            for recipe, validation in self.validations.items()
        }

    @property
    def log_likelihoods(self) -> dict[str, float]:
        """Of an event's type and size, on the same events and with the same MES for all."""
        return {recipe: x.log_likelihood for recipe, x in self.validations.items()}

    def to_frame(self) -> pd.DataFrame:
        """A row for each line of the scorecard and recipe, then one for each recipe that failed.

        `real` can differ between recipes that keep different events.
        """
        differ, likelihoods = self.lines_that_differ, self.log_likelihoods
        rows = [
            (name, recipe, *score, differ[recipe], likelihoods[recipe], None)
            for name, scores in self._lines().items()
            for recipe, score in scores.items()
        ]
        columns = ["statistic", "recipe", *Score._fields, "lines_that_differ", "log_likelihood"]
        columns.append("failure")
        records = [dict(zip(columns, row, strict=True)) for row in rows]
        assumed = {recipe: x.assumptions.columns() for recipe, x in self.validations.items()}
        records = [record | assumed[str(record["recipe"])] for record in records]
        columns += dict.fromkeys(name for own in assumed.values() for name in own)
        records += [{"recipe": recipe, "failure": why} for recipe, why in self.failures.items()]
        return pd.DataFrame(records, columns=columns).astype({"lines_that_differ": "Int64"})

    def plot(self) -> "Figure":
        """Draw the scorecards side by side, coloured by verdict."""
        from qrjax.studies.validation.figures.recipes import comparison_figure

        return comparison_figure(self)

    def _lines(self) -> dict[str, dict[str, Score]]:
        return {
            name: {recipe: x.statistics[name] for recipe, x in self.validations.items()}
            for name in next(iter(self.validations.values())).statistics
        }

    def _table(self) -> list[list[str]]:
        """A header, the scorecard's lines, and two totals."""
        rows = [["Statistic", "Real", *self.validations]]
        for scores in self._lines().values():
            first = next(iter(scores.values()))
            label = with_unit(first.label, first.unit)
            rows.append([label, short(first.real), *(_cell(x, first) for x in scores.values())])
        likelihood = f"Log-likelihood an event, {'held out' if self.held_out else 'in-sample'}"
        return [
            *rows,
            ["Lines that differ", "", *map(str, self.lines_that_differ.values())],
            [likelihood, "", *(f"{x:.4f}" for x in self.log_likelihoods.values())],
        ]

    @property
    def _title(self) -> str:
        return f"Recipes on {next(iter(self.validations.values())).market.name}"

    def _notes(self) -> Lines:
        failures = [(recipe, f"failed: {why}") for recipe, why in self.failures.items()]
        return [*self.description.items(), *failures]

    def _display(self) -> tuple[str, Lines]:
        header, *rows = self._table()
        lines = table(header, rows)
        return self._title, [*lines, *self._notes()]

    def _repr_html_(self) -> str:
        header, *rows = self._table()
        table = pd.DataFrame(rows, columns=header).to_html(index=False)
        notes = "".join(f"<p><b>{key}:</b> {html.escape(x)}</p>" for key, x in self._notes())
        return f'<div class="tex2jax_ignore"><b>{html.escape(self._title)}</b>{table}{notes}</div>'


def _cell(score: Score, first: Score) -> str:
    own = "" if short(score.real) == short(first.real) else f" (real {short(score.real)})"
    return f"{short(score.simulated)} {score.verdict}{own}"


def compare(
    data: Any,
    recipes: str | Iterable[str] = ("paper", "extended", "anchored"),
    paths: int | None = None,
    *,
    in_sample: bool = False,
    clock: str | Clock = "mixture",
    seed: int = 0,
    threads: int | None = None,
    **options: Unpack[ReadOptions],
) -> Comparison:
    """Fit each recipe to the even 10-minute blocks of the data, and validate it on the odd ones.

    Args:
        data: Files or frames, as `qrjax.fit` takes them.
        recipes: Those of `qrjax.fit`, as a list or with commas. One that fails loses no other.
        paths: Simulated days for each recipe, as in `qrjax.validate`.
        in_sample: Fit and validate on the same data.
        clock: The model of waiting times: "exponential", "mixture", "empirical", or a clock of your
            own.
        seed: The same seed gives the same result.
        threads: That simulate; by default one for each core.
        **options: `hours` and the rest of `qrjax.data.open_days`. `blocks` are those to fit to.

    Returns:
        Each recipe's validation, and why any recipe failed.
    """
    names, paths = _checked(recipes), checked_paths(paths)
    _check_simulation(clock, seed, threads)
    blocks = options.pop("blocks", None)
    # All are judged on the same events: the paper's window, if any of them reads that.
    narrowest = "anchored" if names == ["anchored"] else "paper"
    fitted, judged = _split(open_for(narrowest, data, **options), blocks, in_sample)
    validations, failures = {}, {}
    for recipe in names:
        try:
            with _warnings_named(recipe):
                market = fit(fitted, recipe=recipe, **options)
                validations[recipe] = validate(
                    market, judged, paths, clock=clock, seed=seed, threads=threads, **options
                )
        except QrjaxError as error:
            failures[recipe] = str(error)
        except Exception as error:  # the others may have taken hours
            failures[recipe] = f"{type(error).__name__}: {error}"
    if not validations:
        raise _all_failed(failures, fitted)
    return Comparison(validations, failures, not in_sample, _describe(validations, fitted, judged))


def _checked(recipes: str | Iterable[str]) -> list[str]:
    if isinstance(recipes, str):
        recipes = [name.strip() for name in recipes.split(",")]
    names = list(recipes) if isinstance(recipes, Iterable) else []
    if not names:
        raise QrjaxError(f"recipes must name one or more of {', '.join(RECIPES)}; not {recipes!r}.")
    return list(dict.fromkeys(arguments.choice("Each recipe", name, RECIPES) for name in names))


def _check_simulation(clock: str | Clock, seed: int, threads: int | None) -> None:
    """Refuse now what would otherwise fail after each fit."""
    if not hasattr(clock, "wait"):
        arguments.choice("clock", clock, CLOCKS)
    arguments.seed("seed", seed)
    if threads is not None:
        arguments.count("threads", threads, most=1024)


def _split(whole: Dataset, blocks: str | None, in_sample: bool) -> tuple[Dataset, Dataset]:
    """The data to fit to, and the data to judge on."""
    if in_sample:
        return (open_days(whole, blocks=blocks),) * 2
    blocks = "even" if blocks is None else blocks
    fitted = open_days(whole, blocks=blocks)
    try:
        return fitted, open_days(whole, blocks=other_half(blocks))
    except QrjaxError as error:
        raise QrjaxError(f"{error} Or compare with --in-sample.") from None


@contextmanager
def _warnings_named(recipe: str) -> Iterator[None]:
    """Say which recipe each of qrjax's warnings is about."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", QrjaxWarning)
            yield
    finally:
        for x in caught:
            about = f"{recipe}: " if issubclass(x.category, QrjaxWarning) else ""
            warnings.warn_explicit(f"{about}{x.message}", x.category, x.filename, x.lineno)


def _all_failed(failures: dict[str, str], fitted: Dataset) -> QrjaxError:
    half = f" after a fit to the {fitted.blocks} blocks" if fitted.blocks else ""
    lines = [f"No recipe could be compared{half}."]
    for cause in dict.fromkeys(failures.values()):
        lines.append(f"{', '.join(x for x in failures if failures[x] == cause)}: {cause}")
    return QrjaxError("\n".join(lines))


def _describe(
    validations: dict[str, Validation], fitted: Dataset, judged: Dataset
) -> dict[str, str]:
    def events(days: Dataset) -> str:
        blocks = f" in the {days.blocks} 10-minute blocks" if days.blocks else ""
        return f"{days.account.events:,} events{blocks}"

    name, first = next(iter(validations.items()))
    words = {
        "hours": fitted.account.hours,
        "fitted to": events(fitted),
        "judged on": "the same: in-sample" if judged is fitted else f"{events(judged)}, held out",
    }
    reals = [[score.real for score in x.statistics.values()] for x in validations.values()]
    if not np.allclose(reals, reals[0], equal_nan=True):
        words["real values"] = (
            f"are those of the events that {name} keeps; a recipe that keeps others is judged "
            "against its own real value, in brackets"
        )
    return words | {key: x for key, x in first.description.items() if key == "latency"}
