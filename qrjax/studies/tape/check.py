"""Whether a strategy's cues paid on the real tape, and whether the market told the same."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from qrjax._host.display import Displayed, Lines
from qrjax._host.figures import BLUE, new_figure
from qrjax._host.inputs.arguments import show_duration
from qrjax._host.json_values import Fields, json_object
from qrjax.experiment.assumptions import Assumptions
from qrjax.experiment.estimates import Estimate
from qrjax.studies.tape.figures import TAPE_PANELS, draw_tapes
from qrjax.studies.tape.markouts import NET, ROLES, TOO_FEW, Finding, Replay
from qrjax.trading.strategy import Strategy

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FEWEST_BLOCKS = 10
"""With fewer, the error is itself too unsure to judge by."""

SURE, SUSPECT = 3, 2
"""Standard errors. A false "paid" costs money and a false warning does not, so it takes more."""

_OUTCOMES = {
    "paid": "paid",
    "lost": "lost",
    "unclear": "were not clear of zero",
    TOO_FEW: "span too little time to tell",
}
_GAPS = {
    "flatters": "simulated fills earn more than real ones",
    "understates": "simulated fills earn less than real ones",
    "unclear": "no gap shows",
    TOO_FEW: "the fills span too little time to compare",
}
_LABELS = {"passive": "passive", "aggressive": "aggressive", NET: "both, after fees,"}

BLIND_SPOTS = (
    "the strategy's own impact, and how others would react to its orders",
    "races: no order is lost to a faster trader who leaves no mark in the book",
    "hidden liquidity, and the book beyond four ticks",
    "a quote's exact place: it is taken to be last, with all cancels behind it",
    "other days than these",
)


@dataclass(frozen=True, repr=False)
class TapeCheck(Displayed):
    """A strategy's would-be fills on real data and on simulated tapes, neither of which reacts."""

    strategy: Strategy
    """The one that was replayed."""
    in_sample: bool | None
    """Whether the market was fitted to any of the data's period; None if that is not known."""
    notes: dict[str, str]
    """What was replayed, in words."""
    _real: Replay
    _simulated: Replay
    assumptions: Assumptions = field(default_factory=Assumptions)
    """The model, Y, and whatever else the result rests on."""

    @property
    def findings(self) -> list[Finding]:
        """The markouts of "passive" and "aggressive" fills, and of all after fees, called "net".

        A role with under a hundredth of the volume on both tapes is left out.
        """
        tapes = (self._real, self._simulated)
        roles = [
            role
            for role in (*ROLES, NET)
            if any(x.shares(role) > 0.01 * x.shares(NET) for x in tapes)
        ]
        return [self._finding(role, horizon) for role in roles for horizon in self._real.horizons]

    @property
    def paid(self) -> bool | None:
        """Whether the real fills paid after fees; None if the data cannot tell.

        They did if they paid at the longest horizon at which they are clear of zero. They did not
        if they lost at the longest that has enough fills, since a cue may need time to pay.
        """
        judged = [x.outcome for x in self._net if x.outcome != TOO_FEW]
        if [x for x in judged if x != "unclear"][-1:] == ["paid"]:
            return True
        return False if judged[-1:] == ["lost"] else None

    @property
    def verdict(self) -> str:
        """Whether its cues paid on the real tape, in words."""
        if not (orders := self._real.orders):
            return "cannot tell: it sent no order on the real tape"
        if not self._real.shares(NET):
            return f"cannot tell: no order would have filled on the real tape, of {orders:,} sent"
        answer = {True: "yes", False: "no", None: "cannot tell"}[self.paid]
        outcomes = _by_horizon(_OUTCOMES, {x.horizon: x.outcome for x in self._net})
        return f"{answer}: after fees, its real fills {outcomes}"

    @property
    def agreement(self) -> str:
        """Whether real and simulated fills differ beyond their errors, in words."""
        text = _by_horizon(_GAPS, {x.horizon: x.gap for x in self._net}) or _GAPS[TOO_FEW]
        errors = [x.estimates["difference"].stderr for x in self._net if x.gap == "unclear"]
        if errors and all(x.gap in ("unclear", TOO_FEW) for x in self._net):
            text += f". A gap under {SUSPECT * max(errors):.2f} ticks a share could be missed"
        return text

    @property
    def cannot_see(self) -> tuple[str, ...]:
        """What no replay shows."""
        return BLIND_SPOTS

    @property
    def rows(self) -> list[dict[str, Any]]:
        """For each of `findings`: `real`, `simulated` and their `difference`, with errors."""
        return [
            {"role": x.role, "horizon_s": x.horizon}
            | {
                name + suffix: number
                for name, estimate in x.estimates.items()
                for suffix, number in zip(("", "_stderr"), estimate, strict=True)
            }
            | {"outcome": x.outcome, "gap": x.gap}
            for x in self.findings
        ]

    def to_dict(self) -> Fields:
        """Give the findings as the plain values that `--json` prints under `tape`."""
        fields = {
            "paid": self.paid,
            "verdict": self.verdict,
            "agreement": self.agreement,
            "in_sample": self.in_sample,
            "notes": self.notes,
            "cannot_see": self.cannot_see,
            "rows": self.rows,
        }
        return json_object(fields)

    def to_frame(self) -> pd.DataFrame:
        """A row for each role and horizon."""
        return self.assumptions.label(pd.DataFrame(self.rows))

    def plot(self) -> "Figure":
        """Draw the real markouts beside the simulated ones."""
        title = f"Was {self.strategy} profitable on real data?\n{self.verdict.capitalize()}"
        figure, axes = new_figure(title, self.assumptions.footnote(), panels=len(TAPE_PANELS))
        draw_tapes(axes, {BLUE: self.findings})
        return figure

    @property
    def _net(self) -> list[Finding]:
        return [x for x in self.findings if x.role == NET]

    def _finding(self, role: str, horizon: float) -> Finding:
        real, simulated = (x.blocks_of(role, horizon) for x in (self._real, self._simulated))
        outcome = _sign(real.markout, real.number, "paid", "lost", SURE)
        excess, blocks = simulated.markout - real.markout, min(real.number, simulated.number)
        gap = _sign(excess, blocks, "flatters", "understates", SUSPECT)
        return Finding(role, horizon, real.markout, simulated.markout, outcome, gap)

    def _own_lines(self) -> Lines:
        lines = [("profitable?", self.verdict), ("simulator agrees?", self.agreement)]
        lines += [("real data", _activity(self._real)), ("simulated", _activity(self._simulated))]
        roles = {x.role for x in self.findings} - {NET}
        for x in self.findings:
            if x.role == NET and len(roles) < 2:
                continue
            remark = {"unclear": "", TOO_FEW: ": too few to compare"}.get(x.gap, ": they differ")
            unit = "ticks a share" + " before fees" * (x.role != NET)
            text = f"real {_ticks(x.real)}, simulated {_ticks(x.simulated)} {unit}{remark}"
            lines.append((f"{_LABELS[x.role]} at {show_duration(x.horizon)}", text))
        if fees := [
            f"{x:.2f} if {role}" for role, x in self._real.fees.items() if x and role in roles
        ]:
            lines.append(("fees in ticks", f"{' and '.join(fees)}"))
        return lines + [(name, text) for name, text in self.notes.items() if name == "signal"]

    def _shared_lines(self) -> Lines:
        """Those that hold for any strategy on this data."""
        lines = [(name, text) for name, text in self.notes.items() if name != "signal"]
        return lines + [("" if i else "cannot see", x) for i, x in enumerate(BLIND_SPOTS)]

    def _section(self, label: str = "on the tape") -> Lines:
        """Its own lines, as part of another result."""
        lines = [(f"  {name}", text) for name, text in self._own_lines()]
        return [(label, "replayed on real and simulated events that do not react"), *lines]

    def _display(self) -> tuple[str, Lines]:
        return (
            f"{self.strategy} replayed on events that do not react to it",
            self._own_lines() + self._shared_lines(),
        )


def _sign(estimate: Estimate, blocks: float, above: str, below: str, errors: float) -> str:
    """It is `above` zero by so many `errors`, or suspected to be `below`."""
    if blocks < FEWEST_BLOCKS:
        return TOO_FEW
    if estimate.value > errors * estimate.stderr:
        return above
    return below if estimate.value < -SUSPECT * estimate.stderr else "unclear"


def _by_horizon(phrases: dict[str, str], found: dict[float, str]) -> str:
    groups = {
        name: ", ".join(show_duration(horizon) for horizon, x in found.items() if x == name)
        for name in found.values()
    }
    return "; ".join(f"{phrases[name]} at {horizons}" for name, horizons in groups.items())


def _activity(tape: Replay) -> str:
    fills, length = sum(tape.fills.values()), f"{tape.seconds / 3600:,.2f} hours"
    return f"{tape.orders:,} orders and {fills:,} fills of {tape.shares(NET):,} shares in {length}"


def _ticks(markout: Estimate) -> str:
    if np.isnan(markout.value):
        return "none"
    return f"{markout.value:.2f} (no error yet)" if np.isnan(markout.stderr) else f"{markout:.2f}"
