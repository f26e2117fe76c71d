"""The tables of docs/audit.md: python benchmarks/anchored.py [MODEL ...]

By default it measures both MSFT presets, and a fresh fit of Shanghai 600961 if that is at hand. It
then also draws the two presets' impact into docs/.
"""

import re
import sys
import warnings
from pathlib import Path

import numpy as np
from common import SAMPLES, header, row, sample

import qrjax
from qrjax._host.inputs.arguments import show_duration
from qrjax.calibration.forecast_edge import recorded_edge
from qrjax.experiment.estimates import Estimate
from qrjax.studies.audit.check import BLOCKS, FORECASTS, ROUND_TRIPS, Check
from qrjax.studies.audit.variance import HORIZONS, observed_ratios

ADVERSARIES = {
    ROUND_TRIPS: ("Round trips that make money", "The best one's P&L"),
    BLOCKS: ("Block traders that make money", "The best one's P&L, after the fee"),
    FORECASTS: ("Forecasters whose edge nothing explains", "The best one's edge, before fees"),
}
CHILDREN, SIZES = ("1/30", "1/3", "2", "10"), ("3%", "10%", "30%")
SERIES = {
    "slicing: cost": [f"Cost, in child orders of {x} MES" for x in CHILDREN],
    "slicing: peak": [f"Peak impact, in child orders of {x} MES" for x in CHILDREN],
    "size: cost rises": [f"Cost, for {x} of an hour's volume" for x in SIZES],
    "size: exponent": [f"Peak impact, for {x} of an hour's volume" for x in SIZES],
    "speed: cost rises": [f"Cost, over {x} minutes" for x in (30, 10, 2)],
}
PATHS = 2048
DOCS = Path(__file__).parents[1] / "docs"


def listed(check: Check) -> list[str]:
    """The figures that a check lists, each with the largest of their errors."""
    figures, error = re.findall(r"([-\d., ]+) \(± ([\d.]+)\)", check.finding)[0]
    return [f"{x.strip()} ± {error}" for x in figures.split(",")]


def real_ratio(market: qrjax.Market, seconds: int) -> str:
    ratios = observed_ratios(market)
    return f"{ratios[seconds]:.2f}" if seconds in ratios else ""


def main() -> None:
    warnings.simplefilter("ignore", qrjax.QrjaxWarning)
    markets = [qrjax.load(x) for x in sys.argv[1:] or ("msft-2012-anchored", "msft-2012")]
    if not sys.argv[1:] and SAMPLES["600961"][0].is_dir():
        markets.insert(1, qrjax.fit(sample("600961"), name="600961"))
    audits = [qrjax.audit(market) for market in markets]
    studies = [qrjax.impact(market, paths=PATHS, baseline=False) for market in markets]
    names, checks = [x.name for x in markets], [{x.name: x for x in y.checks} for y in audits]

    if not sys.argv[1:]:
        studies[0].plot().savefig(DOCS / "anchored.png", dpi=80)
        qrjax.impact("msft-2012", paths=8192).plot().savefig(DOCS / "impact.png", dpi=80)

    header("In ticks a share", *names)
    for topic, (failures, best) in ADVERSARIES.items():
        tried = [[x for x in audit.checks if x.topic == topic] for audit in audits]
        row(failures, *(f"{sum(not x.passed for x in y)} of {len(y)}" for y in tried))
        tops = [own[np.nanargmax([x.value for x in own])] for own in tried]
        row(best, *(f"{x.value:+.2f} ± {x.stderr:.2f}" for x in tops))
    row("The edge of taking the thin queue", *(f"{audit.thin_queue:.2f}" for audit in audits))
    noted = (f"{x:.2f}" if x else "" for x in map(recorded_edge, markets))
    row("The edge of a forecast in the fitted data", *noted)

    header("In ticks", *names)
    for name, labels in SERIES.items():
        for cells in zip(labels, *(listed(x[name]) for x in checks), strict=True):
            row(*cells)
    exponents = (x["size: exponent"] for x in checks)
    row(
        "The exponent of peak against size", *(f"{x.value:.2f} ± {x.stderr:.2f}" for x in exponents)
    )
    for label, at in (("Peak impact", 20), ("Impact an hour after the start", -1)):
        curves = (x.curve for x in studies)
        row(label, *(f"{Estimate(x.mean[at], x.stderr[at]):.2f}" for x in curves))
        laws = ("" if x.law is None else f"{x.law[at]:.2f}" for x in studies)
        row("The same by the impact law alone", *laws)
    noises = (f"{x.curve.stderr[-1] * PATHS**0.5:.2f}" for x in studies)
    row("The noise of one path's impact after that hour", *noises)

    header("Variance a second, over that at 10 s", *names)
    for seconds in HORIZONS[1:]:
        span = show_duration(seconds)
        ratios = (x[f"variance over {span}"] for x in checks)
        cells = [f"{Estimate(x.value, x.stderr):.2f}" for x in ratios]
        row(f"At {span}", *cells)
        if any(real := [real_ratio(x, seconds) for x in markets]):
            row("The same in the fitted data", *real)


if __name__ == "__main__":
    main()
