"""The command that sweeps a strategy."""

import re
from typing import Annotated, Any

from typer import Argument, Option

import qrjax
from qrjax._host.inputs import arguments, spelling
from qrjax.cli.options import Length, Model, Paths, Results, Running, UntilError, with_groups
from qrjax.cli.strategy_options import StrategyName, VenueOptions, named_strategy
from qrjax.errors import warn


@with_groups
def sweep(
    model: Model,
    more_grid: Annotated[list[str] | None, Argument(hidden=True)] = None,
    *,
    strategy: StrategyName,
    grid: Annotated[
        list[str] | None,
        Option(
            metavar="KEY=V1,V2",
            help="The values to try. A key is a parameter of the strategy, such as threshold, or "
            "one of latency, self_impact, y, m, tau, beta and signal_strength. max_inventory and "
            "order_size are in multiples of the market's median event size.",
        ),
    ] = None,
    duration: Length = "1h",
    paths: Paths = 1000,
    until_stderr: UntilError = None,
    terms: VenueOptions,
    running: Running,
    results: Results,
) -> None:
    """Run a strategy over a grid of parameters."""
    results.check(running.inputs(model))
    market = running.market(model)
    axes = _parse_grid([*(grid or ()), *(more_grid or ())])
    flags = {
        "latency": ("--latency", terms.latency is not None),
        "maker_fee": ("--maker-fee", terms.maker_fee != 0),
        "taker_fee": ("--taker-fee", terms.taker_fee != 0),
        "y": ("--impact-y", running.impact_y is not None),
        "m": ("--impact-m", running.impact_m is not None),
    }
    own = named_strategy(strategy)
    for key, (flag, is_given) in flags.items():
        if is_given and key in axes and key not in vars(own):
            raise qrjax.QrjaxError(f"The grid gives every value of {key}, so leave out {flag}.")
    if results.plot and all(len(set(values)) < 2 for values in axes.values()):
        raise qrjax.QrjaxError("--plot needs a grid key with two values or more.")
    result = qrjax.sweep(
        market,
        own,
        axes,
        duration,
        paths,
        venue=terms.venue(),
        until_stderr=until_stderr,
        **running.options,
    )
    fields = {
        "market": market.label,
        "pnl_unit": "currency a path, after fees",
        "multiplier": market.multiplier,
        "lot": market.lot,
        "rows": result.rows,
    }
    if market.anchor and "y" not in axes:
        fields["size_of_impact"] = market.anchor.caveat
    results.deliver(result, fields | {"events": result.events, "seconds": result.seconds})


def _parse_grid(terms: list[str]) -> dict[str, list[Any]]:
    axes: dict[str, list[Any]] = {}
    for term in terms:
        key, _, values = term.partition("=")
        key = key.strip().replace("-", "_")
        if not key or not values:
            raise qrjax.QrjaxError(f"{term!r} is no grid. Write it as --grid threshold=0.5,0.6.")
        if key in axes:
            raise qrjax.QrjaxError(f"The grid gives {key} twice. List its values in one place.")
        if spelling.may_be_thousands(values) and not re.search(r",0\d\d", values):
            warn(f"{term} is taken as a list. Write thousands without a comma.")
            values += ","
        axes[key] = arguments.listed(key, values, _value)
    return axes


def _value(key: str, text: str) -> float | str:
    """A number if it is one. Other text is for the sweep to read, which knows the key's unit."""
    try:
        return float(text)
    except ValueError:
        return text
