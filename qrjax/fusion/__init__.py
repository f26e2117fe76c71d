"""How a step becomes fast machine code. Nothing here changes what is computed.

The model is written for one path and knows nothing of this. The loop wraps its step in `fused`, and
its rounds in `as_one_kernel`. Both act only while code is traced inside `hinted`.
"""

from qrjax.fusion.hints import BLOCK, NO_HINTS, Hints, fewest_lanes, hinted
from qrjax.fusion.kernel import as_one_kernel, fused, rounds_alike
from qrjax.fusion.self_test import hints_for

__all__ = [
    "BLOCK",
    "NO_HINTS",
    "Hints",
    "as_one_kernel",
    "fewest_lanes",
    "fused",
    "hinted",
    "hints_for",
    "rounds_alike",
]
