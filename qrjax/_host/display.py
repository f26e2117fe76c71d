"""How markets and results show themselves: as text, and as HTML in a notebook."""

import codecs
import html
import sys
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import TypeVar

Lines = list[tuple[str, str]]
"""The lines of a summary, each a label and a text."""

Item = TypeVar("Item", bound=str | int)

SPELL_OUT = "qrjax.spell_out"
"""An `errors` mode for encoding, in which τ becomes tau and ± becomes +/-."""

_SIGNS = {
    "±": "+/-",
    "µ": "u",
    "μ": "u",
    "−": "-",
    "–": "-",
    "·": "*",
    "√": "sqrt",
    "∞": "inf",
    "≈": "~",
    "≤": "<=",
    "≥": ">=",
    "×": "x",
    "²": "^2",
    "³": "^3",
    "∫": "integral ",
}
_MOST_LISTED = 40


def encodable(text: str) -> str:
    """Spell out what stdout cannot take. Redirected on Windows, its code page has no Greek."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    try:
        return text.encode(encoding, SPELL_OUT).decode(encoding)
    except (LookupError, TypeError, UnicodeError):
        return text


def printable(text: str) -> str:
    """Replace control characters, which users' files may hold, with question marks."""
    return "".join(character if character.isprintable() else "?" for character in text)


def listing(items: Collection[Item], show: Callable[[Item], str] = str) -> str:
    """List the first items in order, with commas, for a message."""
    shown = ", ".join(map(show, sorted(items)[:_MOST_LISTED]))
    if len(items) > _MOST_LISTED:
        return f"{shown} and {len(items) - _MOST_LISTED:,} more"
    return shown


def _in_ascii(character: str) -> str:
    if character in _SIGNS:
        return _SIGNS[character]
    name = unicodedata.name(character, "")
    if name.startswith("GREEK"):
        letter = name.split()[-1].lower()
        return letter.replace("lamda", "lambda")  # which is how Unicode spells it
    without_accents = unicodedata.normalize("NFKD", character).encode("ascii", "ignore").decode()
    return without_accents if without_accents else "?"


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    refused = error.object[error.start : error.end]
    return "".join(map(_in_ascii, refused)), error.end


codecs.register_error(SPELL_OUT, _spell_out)


class _Row(str):
    """The text of a table's row, which keeps its cells apart for a notebook."""

    cells: Sequence[str]


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> Lines:
    """Make lines whose cells stand in columns. The first cell of each row is its label."""
    rows = [header, *rows]
    _, *columns = zip(*rows, strict=True)
    widths = [max(map(len, column)) for column in columns]
    lines: Lines = []
    for label, *cells in rows:
        padded = [cell.ljust(width) for cell, width in zip(cells, widths, strict=True)]
        text = _Row("   ".join(padded).rstrip())
        text.cells = cells
        lines.append((label, text))
    return lines


class Displayed(ABC):
    """An object that shows itself as a title over labelled lines.

    The lines of a result's `assumptions`, if it has that attribute, come last. Names from users'
    files stay text, in a terminal and in a notebook.
    """

    @abstractmethod
    def _display(self) -> tuple[str, Lines]: ...

    def _summary(self) -> tuple[str, Lines]:
        title, lines = self._display()
        if hasattr(self, "assumptions"):
            lines = [*lines, *self.assumptions.lines()]
        return title, lines

    def __repr__(self) -> str:
        title, lines = self._summary()
        # Spelling out lengthens a label, so it comes before the labels are measured.
        lines = [(encodable(label), text) for label, text in lines]
        width = max((len(label) for label, _ in lines), default=0)
        rows = [title, *(f"  {label:<{width}}  {text}" for label, text in lines)]
        return encodable("\n".join(map(printable, rows)))

    def _repr_html_(self) -> str:
        title, lines = self._summary()
        columns = max((len(text.cells) for _, text in lines if isinstance(text, _Row)), default=1)
        rows = "".join(_html_row(label, text, columns) for label, text in lines)
        # The class keeps a notebook from reading what stands between dollar signs as mathematics.
        return f'<div class="tex2jax_ignore"><b>{html.escape(title)}</b><table>{rows}</table></div>'


def _html_row(label: str, text: str, columns: int) -> str:
    left = 'style="text-align:left"'
    if isinstance(text, _Row):
        data = "".join(f"<td {left}>{html.escape(cell)}</td>" for cell in text.cells)
    else:
        data = f'<td colspan="{columns}" {left}>{html.escape(text)}</td>'
    return f"<tr><th {left}>{html.escape(label)}</th>{data}</tr>"
