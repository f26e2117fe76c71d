"""A recipe to copy for your own asset: python calibrate/your_ticker.py FILES OUTPUT

It fits the market, calibrates its impact, and writes the model with a validation report beside it.
"""

import sys
from pathlib import Path

import qrjax
from qrjax.data import open_days

READING = {"symbol": None, "tz": "America/New_York", "hours": "10:00-15:30"}


def main(files: str, output: Path) -> None:
    days = open_days(files, progress=True, **READING)
    print(days.account)
    market = qrjax.fit(days, progress=True)

    # Months of data can identify the feedback. With less, match a curve: yours, or the paper's.
    likelihood = qrjax.fit_impact(days, market, refit_trade_rate=True, progress=True)
    print(likelihood)
    if likelihood.identified:
        market = likelihood.to_market()
    else:
        match = qrjax.match_impact(market, progress=True)
        print(match)
        market = match.market
    market.save(output)

    validation = qrjax.validate(market, days, progress=True)
    validation.save_report(output.with_suffix(".html"))
    print(validation)


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(sys.argv[1], Path(sys.argv[2]))
