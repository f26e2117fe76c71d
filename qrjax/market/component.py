"""The base of the optional parts of a market. `Market` has a field for each, and lists it."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

from qrjax._host.display import Lines
from qrjax.errors import QrjaxError
from qrjax.market.tables import Tables


class Component:
    """A frozen dataclass, which checks its own fields when it is made."""

    made_by: ClassVar[str]
    """The function that gives a market one."""

    def check(self, tables: Tables) -> None:
        """Refuse tables that it does not go with."""

    def check_changes(self, tables: Tables, changed: Sequence[str]) -> None:
        """Refuse new values of the `changed` fields if this part keeps them from the paths."""

    def lines(self, tables: Tables) -> Lines:
        """Return what it adds to the market's description."""
        return []

    def stored(self, name: str) -> dict[str, object]:
        """Return its entries in the file of a market that holds it as `name`.

        By default each field is an array, and has an entry of its own.
        """
        return {f"{name}/{key}": value for key, value in vars(self).items() if value is not None}

    @classmethod
    def restored(cls, fields: dict[str, Any]) -> Self:
        """Make one from what a file has under its name."""
        return cls(**fields)


def refuse_ignored(
    tables: Tables, changed: Sequence[str], ignored: Sequence[str], reason: str
) -> None:
    """Refuse a change to any of the fields that a market's paths ignore for some `reason`."""
    for name in changed:
        if name in ignored:
            raise QrjaxError(f"{name} would not change the paths of {tables.name}: {reason}.")
