"""Rebuild the markets that `qrjax.build` borrows from: python calibrate/donors.py [SAMPLES]
[NAME]...

SAMPLES is the folder of vendors' samples in docs/samples.md, which may not be passed on.
"""

import json
import sys
from pathlib import Path
from typing import Any

from msft_2012 import SAMPLE

import qrjax
from qrjax.calibration.building.donors import DONOR_FOLDER, INDEX, Donor, donor_files

SHANGHAI = {"hours": "all", "tz": "Asia/Shanghai"}
FROM_SHANGHAI = "Shanghai Stock Exchange, 2023-07-11, from a sample in DolphinDB's tutorials"
DONORS: dict[str, tuple[str, dict[str, Any], str]] = {
    "intc-2015": (
        "intc-open",
        {"hours": "09:31-09:45"},
        "INTC on Nasdaq, 2015-01-29, from a replay in the DeepMarket repository",
    ),
    "600961-2023": ("shanghai/600961", SHANGHAI, f"600961 on the {FROM_SHANGHAI}"),
    "601825-2023": ("shanghai/601825", SHANGHAI, f"601825 on the {FROM_SHANGHAI}"),
    "bac-2013": (
        "bac-top-of-book/quotes",
        {"hours": "09:30-16:00", "trades": "bac-top-of-book/trades"},
        "BAC's consolidated best quotes, 2013-10-07 to 11, from QuantConnect's Lean samples",
    ),
}
MADRID = ("ACS", "ACX", "BBVA", "BKT", "FER", "IDR", "ITX", "LOG", "REP", "SLR", "TEF", "UNI")
DONORS |= {
    f"{symbol.lower()}-2025": (
        f"madrid/*_{symbol}_*",
        {},
        f"{symbol} on Bolsa de Madrid, 2025-11-07, from the data in the PracticaRV repository",
    )
    for symbol in MADRID
}
"""The files of each, how it is read, and its credit."""


def passive_loss(market: qrjax.Market) -> float:
    """Measure it on an order for 1% of an hour's volume, over an hour."""
    shares = round(0.01 * market.volume_per_hour)
    twap, passive = qrjax.costs(market, shares, "1h", ["twap", "passive"], 2048)
    return round(market.spread - (twap.ticks.value - passive.ticks.value), 3)


def main() -> None:
    samples = Path(sys.argv[1]) if sys.argv[1:] else SAMPLE.parent
    for name in sys.argv[2:] or DONORS:
        folder, options, credit = DONORS[name]
        options = {key: samples / x if key == "trades" else x for key, x in options.items()}
        market = qrjax.fit(samples / folder, name=name, **options)
        market = market.replace(provenance={"origin": f"Fitted to {credit}", **market.provenance})
        market.save(DONOR_FOLDER / f"{name}.qrjax")
        print(market)
    rows = []
    for market in map(qrjax.load, donor_files()):
        audit = qrjax.audit(market)
        if not audit.passed:
            sys.exit(f"{market.name} fails the audit, so it must not lend.\n{audit.verdict}")
        donor = Donor.of(market, passive_loss(market))
        rows.append(json.dumps(donor._asdict()))
    INDEX.write_text("[\n" + ",\n".join(rows) + "\n]\n", encoding="utf-8")


if __name__ == "__main__":
    main()
