"""How a step becomes fast machine code. Nothing here changes what is computed.

The model is written for one path and knows nothing of this. The loop wraps its step in `fused`, and
its rounds in `as_one_kernel`. Both act only while code is traced inside `hinted`.
"""

from qrjax.fusion.hints import NO_HINTS, Hints, hinted
from qrjax.fusion.kernel import as_one_kernel, fused, rounds_alike
from qrjax.fusion.self_test import hints_for

__all__ = ["NO_HINTS", "Hints", "as_one_kernel", "fused", "hinted", "hints_for", "rounds_alike"]
