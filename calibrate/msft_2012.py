"""Rebuild the preset `msft-2012`: python calibrate/msft_2012.py [DATA] [OUTPUT]

DATA is LOBSTER's free sample for MSFT, 2012-06-21, 09:30 to 10:30, which may not be passed on.
"""

import sys
from pathlib import Path

import numpy as np
from presets import PRESETS, coarse_search

import qrjax

SAMPLE = Path(__file__).parents[2] / "shared" / "data" / "msft-hour"


def main() -> None:
    market = qrjax.fit(sys.argv[1] if sys.argv[1:] else SAMPLE, hours="all", name="msft-2012")
    credit = "LOBSTER's free sample (lobsterdata.com): Nasdaq, 09:30 to 10:30, a busy opening hour"
    market = market.replace(provenance={"origin": credit, **market.provenance})
    market = market.with_impact(coarse_search(market, np.arange(0.018, 0.027, 0.002)))
    market.save(sys.argv[2] if sys.argv[2:] else PRESETS / "msft-2012.qrjax")
    print(market)


if __name__ == "__main__":
    main()
