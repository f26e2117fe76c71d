"""The table of docs/validation.md: python benchmarks/realism.py [MSFT_HOUR]"""

import sys

from common import MSFT_HOUR, header, row

import qrjax
from qrjax.calibration import event_log_likelihood
from qrjax.data import open_days
from qrjax.studies.validation.study import short

RECIPES = ("paper", "extended")


def main() -> None:
    files = sys.argv[1] if sys.argv[1:] else MSFT_HOUR
    whole, first, last = (open_days(files, hours=x) for x in ("all", "09:30-10:10", "10:10-10:30"))
    markets = [qrjax.fit(whole, recipe=recipe) for recipe in RECIPES]
    print(markets[1])
    scorecards = [qrjax.validate(market, whole).statistics for market in markets]
    header("Statistic", "Real", "Paper's recipe", "Extended recipe")
    for scores in zip(*(scorecard.values() for scorecard in scorecards), strict=True):
        label = scores[0].label.replace("|", "\\|") + (
            f" ({scores[0].unit})" if scores[0].unit else ""
        )
        row(label, short(scores[0].real), *(f"{short(x.simulated)} {x.verdict}" for x in scores))
    held_out = (event_log_likelihood(last, qrjax.fit(first, recipe=recipe)) for recipe in RECIPES)
    row(
        "Log-likelihood an event, fitted on 40 min and scored on 20",
        "",
        *(f"{x:.3f}" for x in held_out),
    )


if __name__ == "__main__":
    main()
