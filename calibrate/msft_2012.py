"""Rebuild the preset `msft-2012`: python calibrate/msft_2012.py [DATA] [OUTPUT]

DATA is LOBSTER's free sample for MSFT, 2012-06-21, 09:30 to 10:30, which may not be passed on.
"""

import os
import sys
from pathlib import Path

import qrjax

PRESET = Path(__file__).parents[1] / "qrjax" / "presets" / "msft-2012.qrjax"
SAMPLE = Path(os.environ.get("QRJAX_SAMPLES") or Path(__file__).parents[1] / "samples", "msft-hour")
CREDIT = "LOBSTER's free sample (lobsterdata.com): Nasdaq, 09:30 to 10:30, a busy opening hour"


def main() -> None:
    market = qrjax.fit(
        sys.argv[1] if sys.argv[1:] else SAMPLE, recipe="paper", hours="all", name="msft-2012"
    )
    market = market.replace(provenance={"origin": CREDIT, **market.provenance})
    match = qrjax.match_impact(market, paths=65_536, progress=True)
    match.market.save(sys.argv[2] if sys.argv[2:] else PRESET)
    print(match.market, match, sep="\n")


if __name__ == "__main__":
    main()
