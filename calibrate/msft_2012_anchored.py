"""Rebuild the preset `msft-2012-anchored`: python calibrate/msft_2012_anchored.py [DATA] [OUTPUT]

DATA is LOBSTER's free sample for MSFT, 2012-06-21, 09:30 to 10:30, which may not be passed on.
"""

import sys

from msft_2012 import CREDIT, PRESET, SAMPLE

import qrjax

NAME = "msft-2012-anchored"


def main() -> None:
    data = sys.argv[1] if sys.argv[1:] else SAMPLE
    market = qrjax.fit(data, hours="all", name=NAME, progress=True)
    market = market.replace(provenance={"origin": CREDIT, **market.provenance})
    market.save(sys.argv[2] if sys.argv[2:] else PRESET.with_stem(NAME))
    print(market)


if __name__ == "__main__":
    main()
