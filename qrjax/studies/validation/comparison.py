"""Set the recipes side by side on the same data."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Unpack

import numpy as np
import pandas as pd

from qrjax._host.display import Displayed, Lines, table
from qrjax._host.figures import new_figure
from qrjax._host.inputs import arguments
from qrjax._host.json_values import Fields, json_object
from qrjax.calibration.fitting import RECIPES, fit
from qrjax.data import Dataset, open_days
from qrjax.data.opening import open_for
from qrjax.data.table import other_half
from qrjax.errors import QrjaxError, QrjaxWarning
from qrjax.experiment.experiment import checked_options
from qrjax.experiment.options import DataOptions, read_options, takes_options
from qrjax.studies.validation.scorecard import (
    DIFFERS,
    VERDICT_COLOURS,
    ScorecardLine,
    show_value,
    with_unit,
)
from qrjax.studies.validation.statistics import STATISTICS
from qrjax.studies.validation.study import (
    OPTIONS_OF_VALIDATION,
    Validation,
    checked_paths,
    validate,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_ROW_INCHES = 0.22
_LETTER_INCHES = 0.072


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Displayed):
    """The result of `compare`."""

    validations: dict[str, Validation]
    """Each recipe's validation, which holds its fitted `market`."""
    failures: dict[str, str]
    """Why each of the other recipes could not be fitted or judged."""
    held_out: bool
    """Whether the recipes were judged on other data than they were fitted to."""
    description: dict[str, str]
    """What was compared, in words."""

    @property
    def lines_that_differ(self) -> dict[str, int]:
        """For each recipe, how many lines of the scorecard have the verdict that it differs."""
        return {
            recipe: sum(line.verdict == DIFFERS for line in validation.statistics.values())
            for recipe, validation in self.validations.items()
        }

    @property
    def log_likelihoods(self) -> dict[str, float]:
        """Each recipe's mean for an event's type and size, on the same events and the same MES."""
        return {recipe: x.log_likelihood for recipe, x in self.validations.items()}

    def to_dict(self) -> Fields:
        """Give the figures as the plain values that `qrjax compare --json` prints."""
        recipes = {}
        for recipe, validation in self.validations.items():
            recipes[recipe] = {
                "statistics": validation.to_dict()["statistics"],
                "lines_that_differ": self.lines_that_differ[recipe],
                "log_likelihood": validation.log_likelihood,
            }
        fields = {
            "held_out": self.held_out,
            "description": self.description,
            "recipes": recipes,
            "failures": self.failures,
        }
        return json_object(fields)

    def to_frame(self) -> pd.DataFrame:
        """Make a row for each line of the scorecard and recipe, then one for each failed recipe.

        `real` can differ between recipes that keep different events.
        """
        lines_that_differ = self.lines_that_differ
        rows = []
        for name in STATISTICS:
            for recipe, validation in self.validations.items():
                row = {
                    "statistic": name,
                    "recipe": recipe,
                    **validation.statistics[name]._asdict(),
                    "lines_that_differ": lines_that_differ[recipe],
                    "log_likelihood": validation.log_likelihood,
                    "failure": None,
                    **validation.assumptions.columns(),
                }
                rows.append(row)
        rows += [{"recipe": recipe, "failure": cause} for recipe, cause in self.failures.items()]
        return pd.DataFrame(rows).astype({"lines_that_differ": "Int64"})

    def plot(self) -> "Figure":
        """Draw the scorecards side by side, coloured by verdict."""
        rows = self._table()
        figure, (ax,) = new_figure(
            self._title,
            self._notes(),
            panel_width=_LETTER_INCHES * sum(_letters_a_column(rows)),
            panel_height=_ROW_INCHES * len(rows),
        )
        plot_comparison(self, ax)
        return figure

    def _lines_of(self, statistic: str) -> list[ScorecardLine]:
        return [validation.statistics[statistic] for validation in self.validations.values()]

    def _table(self) -> list[list[str]]:
        """Write a header, a row for each statistic, and two rows of totals."""
        rows = [["Statistic", "Real", *self.validations]]
        for name in STATISTICS:
            lines = self._lines_of(name)
            first = lines[0]
            real = show_value(first.real)
            cells = [_recipe_cell(line, real) for line in lines]
            rows.append([with_unit(first.label, first.unit), real, *cells])
        rows.append(["Lines that differ", "", *map(str, self.lines_that_differ.values())])
        sample = "held out" if self.held_out else "in-sample"
        likelihoods = [f"{value:.4f}" for value in self.log_likelihoods.values()]
        rows.append([f"Log-likelihood an event, {sample}", "", *likelihoods])
        return rows

    @property
    def _title(self) -> str:
        first = next(iter(self.validations.values()))
        return f"Recipes on {first.market.name}"

    def _notes(self) -> Lines:
        failures = [(recipe, f"failed: {cause}") for recipe, cause in self.failures.items()]
        return [*self.description.items(), *failures]

    def _display(self) -> tuple[str, Lines]:
        header, *rows = self._table()
        return self._title, [*table(header, rows), *self._notes()]


def _recipe_cell(line: ScorecardLine, shown_real: str) -> str:
    text = f"{show_value(line.simulated)} {line.verdict}"
    own_real = show_value(line.real)
    return text if own_real == shown_real else f"{text} (real {own_real})"


def plot_comparison(comparison: Comparison, ax: "Axes") -> "Axes":
    """Draw a table of each recipe's value on each line, coloured by its verdict.

    It draws `comparison`, the result of `qrjax.compare`, on `ax`, and returns `ax`.
    """
    from matplotlib.transforms import Bbox

    rows = comparison._table()
    letters = _letters_a_column(rows)
    cells = ax.table(rows, colWidths=letters, cellLoc="left", bbox=Bbox.unit())
    cells.auto_set_font_size(False)
    for (row, column), cell in cells.get_celld().items():
        is_statistic = 1 <= row <= len(STATISTICS)
        cell.set(edgecolor="white", facecolor="#f6f6f6")
        cell.PAD = 1 / letters[column]  # one letter, as a share of the cell's width
        weight = "normal" if is_statistic else "bold"
        cell.set_text_props(fontsize=8.5, fontweight=weight, parse_math=False)
    for row, name in enumerate(STATISTICS, start=1):
        for column, line in enumerate(comparison._lines_of(name), start=2):
            cells[row, column].set_facecolor(VERDICT_COLOURS[line.verdict])
    ax.set_axis_off()
    return ax


def _letters_a_column(rows: list[list[str]]) -> list[int]:
    return [3 + max(map(len, column)) for column in zip(*rows, strict=True)]


@takes_options(*OPTIONS_OF_VALIDATION, reads_data=True)
def compare(
    data: object,
    recipes: str | Iterable[str] = ("paper", "extended", "anchored"),
    paths: int | None = None,
    *,
    in_sample: bool = False,
    **options: Unpack[DataOptions],
) -> Comparison:
    """Fit each recipe to the even 10-minute blocks of the data, and validate it on the odd ones.

        print(qrjax.compare("data/", recipes="paper,anchored").lines_that_differ)

    Args:
        data: Files or frames, as `qrjax.fit` takes them.
        recipes: Recipes of `qrjax.fit`, as a list or with commas. If one fails, the others go on.
        paths: How many days to simulate for each recipe, as in `qrjax.validate`.
        in_sample: Fit and validate on the same data.
        **options: `hours` and the rest of `qrjax.data.open_days`. `blocks` are those to fit to.

    Returns:
        Each recipe's validation, and why any recipe failed.
    """
    names = _checked_recipes(recipes)
    paths = checked_paths(paths)
    checked_options(options)  # now, and not after each fit
    blocks = options.pop("blocks", None)
    reading = read_options(options)
    # All are judged on the same events: the paper's window, if any of them reads that.
    narrowest = "anchored" if names == ["anchored"] else "paper"
    fitted, judged = _split(open_for(narrowest, data, **reading), blocks, in_sample)
    validations = {}
    failures = {}
    for recipe in names:
        try:
            with _warnings_named(recipe):
                market = fit(fitted, recipe=recipe, **reading)
                validations[recipe] = validate(market, judged, paths, **options)
        except QrjaxError as error:
            failures[recipe] = str(error)
        except Exception as error:  # the others may have taken hours
            failures[recipe] = f"{type(error).__name__}: {error}"
    if not validations:
        raise _all_failed(failures, fitted)
    description = _describe(validations, fitted, judged)
    return Comparison(validations, failures, held_out=not in_sample, description=description)


def _checked_recipes(recipes: str | Iterable[str]) -> list[str]:
    if isinstance(recipes, str):
        recipes = [name.strip() for name in recipes.split(",")]
    names = list(recipes) if isinstance(recipes, Iterable) else []
    if not names:
        raise QrjaxError(f"recipes must name one or more of {', '.join(RECIPES)}; not {recipes!r}.")
    return list(dict.fromkeys(arguments.choice("Each recipe", name, RECIPES) for name in names))


def _split(whole: Dataset, blocks: str | None, in_sample: bool) -> tuple[Dataset, Dataset]:
    """Choose the data to fit to, and the data to judge on."""
    if in_sample:
        days = open_days(whole, blocks=blocks)
        return days, days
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
        for warning in caught:
            message = str(warning.message)
            if issubclass(warning.category, QrjaxWarning):
                message = f"{recipe}: {message}"
            warnings.warn_explicit(message, warning.category, warning.filename, warning.lineno)


def _all_failed(failures: dict[str, str], fitted: Dataset) -> QrjaxError:
    half = f" after a fit to the {fitted.blocks} blocks" if fitted.blocks else ""
    lines = [f"No recipe could be compared{half}."]
    for cause in dict.fromkeys(failures.values()):
        recipes = [recipe for recipe in failures if failures[recipe] == cause]
        lines.append(f"{', '.join(recipes)}: {cause}")
    return QrjaxError("\n".join(lines))


def _describe(
    validations: dict[str, Validation], fitted: Dataset, judged: Dataset
) -> dict[str, str]:
    def events(days: Dataset) -> str:
        blocks = f" in the {days.blocks} 10-minute blocks" if days.blocks else ""
        return f"{days.account.events:,} events{blocks}"

    def real_values(validation: Validation) -> list[float]:
        return [line.real for line in validation.statistics.values()]

    description = {
        "hours": fitted.account.hours,
        "fitted to": events(fitted),
        "judged on": "the same: in-sample" if judged is fitted else f"{events(judged)}, held out",
    }
    first_recipe, first = next(iter(validations.items()))
    of_each_recipe = [real_values(validation) for validation in validations.values()]
    if not np.allclose(of_each_recipe, real_values(first), equal_nan=True):
        description["real values"] = (
            f"are those for {first_recipe}; a recipe that keeps other events, or learns another "
            "forecast, is judged against its own real value, in brackets"
        )
    if "latency" in first.description:
        description["latency"] = first.description["latency"]
    return description
