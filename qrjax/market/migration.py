"""What model files of formats 2 and 3 meant by Y, restated so that their impact stays the same."""

import re
from dataclasses import replace

import jax

from qrjax.market.anchor import Anchor
from qrjax.model.influences.impact_law import ImpactLaw

_HALF_LIVES = (60.0, 600.0, 6000.0, 60_000.0)
_SHARE, _SECONDS = 0.1, 600.0
"""Their Y is that of one order: a tenth of an hour's volume in 10 minutes, with an hour's σ."""

_NOTED_STDERR = re.compile(r"(?<=past orders) \(± ([\d.e+-]+)[^)]*\)")
"""Format 2 has a fitted Y's standard error only in the words of its basis."""


def with_published_y(stored: Anchor, volume: float) -> Anchor:
    """The anchor with the same impact for every order, and with Y as `ImpactLaw` defines it."""
    anchor = replace(stored, half_lives=_HALF_LIVES)
    law = anchor.law(volume)._replace(y=1.0)
    with jax.enable_x64(True), jax.core.eval_context():  # so that no path changes by a rounding
        peak = float(jax.jit(ImpactLaw.steady_peak)(law, _SHARE * law.volume, _SECONDS))
    factor = law.volatility * _SHARE**law.exponent / peak

    stderr = anchor.y_stderr
    noted = _NOTED_STDERR.search(anchor.basis)
    if noted and stderr is None:
        stderr = float(noted[1])
    return replace(
        anchor,
        y=factor * anchor.y,
        y_stderr=factor * stderr if stderr else None,
        basis=_NOTED_STDERR.sub("", anchor.basis),
    )
