"""The tables of docs/audit.md: python benchmarks/anchored.py [MODEL ...]

By default it measures both MSFT presets, and a fresh fit of Shanghai 600961 if that is at hand.
"""

import re
import sys
import warnings

import numpy as np
from common import SAMPLES, header, row, sample

import qrjax
from qrjax.studies.audit.check import BLOCKS, COSTS, FORECASTS, ROUND_TRIPS, VARIANCE
from qrjax.studies.audit.learners.record import recorded_edge

ADVERSARIES = {
    ROUND_TRIPS: ("Round trips that pay", "The best, ticks a share"),
    BLOCKS: ("Block traders that profit", "The best, after the fee"),
    FORECASTS: ("Forecasters with an unexplained edge", "The best, before fees"),
}


def brief(finding: str) -> str:
    return re.sub(
        r" times the variance a second over 10 s| ticks( a share)?( for .*)?", "", finding
    )


def main() -> None:
    warnings.simplefilter("ignore", qrjax.QrjaxWarning)
    markets = [qrjax.load(x) for x in sys.argv[1:] or ("msft-2012-anchored", "msft-2012")]
    if not sys.argv[1:] and SAMPLES["600961"][0].is_dir():
        markets.insert(1, qrjax.fit(sample("600961"), recipe="anchored"))
    audits = [qrjax.audit(market) for market in markets]
    studies = [qrjax.impact(market, paths=2048, baseline=False) for market in markets]

    header("Check", *(market.name for market in markets))
    for topic, (failures, best) in ADVERSARIES.items():
        tried = [[x for x in audit.checks if x.topic == topic] for audit in audits]
        row(failures, *(f"{sum(not x.passed for x in y)} of {len(y)}" for y in tried))
        tops = [checks[np.nanargmax([x.value for x in checks])] for checks in tried]
        row(best, *(f"{x.value:+.2f} ± {x.stderr:.2f}" for x in tops))
    row("Taking the thin queue", *(f"{audit.thin_queue:.2f}" for audit in audits))
    row("A forecast in the data", *(f"{x:.2f}" if x else "" for x in map(recorded_edge, markets)))
    by_name = [{check.name: check for check in audit.checks} for audit in audits]
    for name in (x.name for x in audits[0].checks if x.topic in (COSTS, VARIANCE)):
        row(name, *(brief(x[name].finding) if name in x else "" for x in by_name))
    row("Peak", *(f"{study.curve.peak:.2f}" for study in studies))
    row("The law's", *("" if x.law is None else f"{x.law[20]:.2f}" for x in studies))
    row("Deviation after an hour", *(f"{x.curve.stderr[-1] * 2048**0.5:.2f}" for x in studies))


if __name__ == "__main__":
    main()
