"""What an anchored market has beyond its tables. `Market` needs a field for it, and lists it."""

from typing import Any, ClassVar, Self

from qrjax._host.display import Lines
from qrjax.market.tables import Tables


class Component:
    """A frozen dataclass, which checks itself when it is made. By default its fields are arrays."""

    made_by: ClassVar[str]
    """The function that gives a market one."""

    def check(self, tables: Tables) -> None:
        """Refuse tables that it does not go with."""

    def lines(self, tables: Tables) -> Lines:
        """What it adds to the market's description."""
        return []

    def stored(self, name: str) -> dict[str, Any]:
        """Its entries in the archive of a market that holds it as `name`."""
        return {f"{name}/{field}": x for field, x in vars(self).items() if x is not None}

    @classmethod
    def restored(cls, fields: dict[str, Any]) -> Self:
        """From what the archive has under that name."""
        return cls(**fields)
