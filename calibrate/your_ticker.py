"""A recipe to copy for your own asset: python calibrate/your_ticker.py FILES OUTPUT [ORDERS]

It fits an anchored market, and writes it with a report beside it: the scorecard and the audit.
ORDERS is a table of your past orders, as in docs/impact.md. Without it, the size of impact stays
an assumption.
"""

import sys
from pathlib import Path

import qrjax
from qrjax.data import open_days

READING = {"symbol": None, "tz": None, "hours": None}
"""None leaves each to the data, whose own continuous session is then read."""
MULTIPLIER = None
"""For a future: what a contract gains, in currency, when its price rises by 1."""


def main(files: str, output: str, orders: str | None = None) -> None:
    qrjax.keep_compiled()
    days = open_days(files, progress=True, **READING)
    print(days.account)
    market = qrjax.fit(days, multiplier=MULTIPLIER, progress=True)
    market.save(output)  # now, so that a faulty table of orders does not lose the fit

    if orders:
        law = qrjax.fit_law(orders, market)
        print(law)
        market = law.market
        market.save(output)
    print(market)

    # This is in-sample. Give days that the fit did not see, if you can spare some.
    validation = qrjax.validate(market, days, progress=True)
    audit = qrjax.audit(market, data=days, progress=True)
    validation.save_report(Path(output).with_suffix(".html"), audit)
    print(validation, *audit.verdict, sep="\n")


if __name__ == "__main__":
    if len(sys.argv) not in (3, 4):
        sys.exit(__doc__)
    main(*sys.argv[1:])
