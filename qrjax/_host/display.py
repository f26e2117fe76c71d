"""How markets and results show themselves: as text, and as HTML in a notebook."""

import codecs
import html
import sys
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any

Lines = list[tuple[str, str]]

SPELL_OUT = "qrjax.spell_out"
"""An `errors` mode for encoding, in which τ becomes tau and ± becomes +/-."""

_SIGNS = {"±": "+/-", "µ": "u", "μ": "u", "−": "-", "–": "-", "·": "*", "√": "sqrt", "∞": "inf"}
_SIGNS |= {"≈": "~", "≤": "<=", "≥": ">=", "×": "x", "²": "^2", "³": "^3", "∫": "integral "}
_LISTED = 40


def encodable(text: str) -> str:
    """Text that stdout can take. Redirected on Windows, it has a code page with no Greek."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    try:
        return text.encode(encoding, SPELL_OUT).decode(encoding)
    except (LookupError, TypeError, UnicodeError):
        return text


def printable(text: str) -> str:
    """Replace control characters, which users' files may hold, with question marks."""
    return "".join(character if character.isprintable() else "?" for character in text)


def listing(items: Collection[str] | Collection[int], show: Callable[[Any], str] = str) -> str:
    """The first of them in order, with commas, for a message."""
    shown = ", ".join(map(show, sorted(items)[:_LISTED]))
    return shown + (f" and {len(items) - _LISTED:,} more" if len(items) > _LISTED else "")


def _spelt(character: str) -> str:
    name = unicodedata.name(character, "")
    greek = name.split()[-1].lower().replace("lamda", "lambda") if name.startswith("GREEK") else ""
    bare = unicodedata.normalize("NFKD", character).encode("ascii", "ignore").decode()
    return _SIGNS.get(character) or greek or bare or "?"


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(map(_spelt, error.object[error.start : error.end])), error.end


codecs.register_error(SPELL_OUT, _spell_out)


class _Row(str):
    """The text of a table's row, which keeps its cells apart for a notebook."""

    cells: Sequence[str]


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> Lines:
    """Lines whose cells stand in columns. The first cell of each row is its label."""
    lines: Lines = []
    rows = [header, *rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)][1:]
    for label, *cells in rows:
        text = _Row("   ".join(map(str.ljust, cells, widths)).rstrip())
        text.cells = cells
        lines.append((label, text))
    return lines


class Displayed(ABC):
    """Shown as a title over labelled lines. Names from users' files stay text.

    The lines of a result's `assumptions`, if it has that attribute, come last.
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
        lines = [(encodable(label), value) for label, value in lines]
        width = max((len(label) for label, _ in lines), default=0)
        rows = [title, *(f"  {label:<{width}}  {value}" for label, value in lines)]
        safe = ("".join(c if c.isprintable() else "?" for c in row) for row in rows)
        return encodable("\n".join(safe))

    def _repr_html_(self) -> str:
        title, lines = self._summary()
        left = 'style="text-align:left"'
        most = max((len(x.cells) for _, x in lines if isinstance(x, _Row)), default=1)

        def row(label: str, value: str) -> str:
            cells, span = (value.cells, 1) if isinstance(value, _Row) else ([value], most)
            data = "".join(f'<td colspan="{span}" {left}>{html.escape(x)}</td>' for x in cells)
            return f"<tr><th {left}>{html.escape(label)}</th>{data}</tr>"

        rows = "".join(row(*line) for line in lines)
        return f'<div class="tex2jax_ignore"><b>{html.escape(title)}</b><table>{rows}</table></div>'
