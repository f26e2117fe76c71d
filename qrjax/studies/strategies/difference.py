"""Two strategies on the same seeds."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from qrjax._host.display import Displayed, Lines
from qrjax.experiment.accounts import Columns, controlled_pnl
from qrjax.experiment.assumptions import Assumptions
from qrjax.experiment.estimates import Estimate, mean_of


@dataclass(frozen=True, repr=False)
class Difference(Displayed):
    """The first strategy's mean P&L less the second's, in currency."""

    first: str
    """The first strategy's name."""
    second: str
    """The second's."""
    pnl: Estimate
    """The difference of their mean P&Ls, with the error of the difference on each path."""
    unpaired_stderr: float
    """What the error would be if the two had run on separate seeds."""
    assumptions: Assumptions = field(default_factory=Assumptions)
    """The model, Y, and whatever else the result rests on."""

    @classmethod
    def of(
        cls,
        names: tuple[str, str],
        first: Columns,
        second: Columns,
        assumptions: Sequence[Assumptions] = (),
    ) -> "Difference":
        """From two strategies' `names`, their accounts on the same paths, and `assumptions`."""
        own = controlled_pnl(first)
        others = controlled_pnl(second)
        unpaired = (mean_of(own) - mean_of(others)).stderr
        return cls(*names, mean_of(own - others), unpaired, Assumptions.shared(assumptions))

    @property
    def is_clear(self) -> bool:
        """Whether it is over three standard errors from zero."""
        return abs(self.pnl.value) > 3 * self.pnl.stderr

    @property
    def verdict(self) -> str:
        """Which is better, in words."""
        if not self.is_clear:
            return "no clear difference: it is within three standard errors"
        return f"the {'first' if self.pnl.value > 0 else 'second'} is better"

    def _display(self) -> tuple[str, Lines]:
        return f"{self.first} against {self.second}", [
            ("difference in P&L", f"{self.pnl:,.2f} (if unpaired: ± {self.unpaired_stderr:,.2f})"),
            ("verdict", self.verdict),
        ]
