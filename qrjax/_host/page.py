"""A result as one HTML page, which loads nothing and prints well. All its texts are escaped."""

import base64
import io
from abc import ABC, abstractmethod
from collections.abc import Sequence
from html import escape
from typing import TYPE_CHECKING, NamedTuple

from qrjax._host.display import Lines, printable
from qrjax._host.files import PathLike, atomic_path

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STYLE = """
body { font: 14px/1.45 system-ui, sans-serif; color: #1c1c1c; max-width: 62rem; margin: 2rem auto;
       padding: 0 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.5rem; margin: 0; }
h2 { font-size: 1.05rem; margin: 1.8rem 0 0.4rem; break-after: avoid; }
p { margin: 0.3rem 0; color: #555; }
.answer { display: grid; grid-auto-flow: column; grid-auto-columns: 1fr;
          gap: 1rem; margin: 1.2rem 0; }
.answer div { border-top: 3px solid #1f63a8; padding-top: 0.4rem; color: #555; }
.answer strong { display: block; font-size: 1.45rem; color: #1c1c1c; }
table { border-collapse: collapse; width: 100%; font-size: 0.9em;
        font-variant-numeric: tabular-nums; }
th, td { padding: 0.3em 0.5em; border-bottom: 1px solid #ddd; text-align: left;
         vertical-align: top; }
th, thead ~ tbody td { overflow-wrap: normal; }
thead th { border-bottom: 1px solid #555; vertical-align: bottom; }
tfoot td { font-weight: 600; border-top: 1px solid #555; }
tfoot { display: table-row-group; }
.number { text-align: right; }
td.number, tbody th { white-space: nowrap; }
tr, img { break-inside: avoid; }
img { display: block; max-width: 100%; max-height: 40rem; margin: auto; }
@page { margin: 14mm; }
@media print { body { font-size: 9pt; margin: 0; padding: 0; } .answer strong { font-size: 13pt; } }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


class Headline(NamedTuple):
    """One of the few figures with which a page begins."""

    label: str
    figure: str
    remark: str

    def html(self) -> str:
        figure = f"<strong>{_text(self.figure)}</strong>"
        return f"<div>{_text(self.label)}{figure}{_text(self.remark)}</div>"


class Table(NamedTuple):
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    words: int
    """So many columns on the left hold words, and the others numbers."""
    total: Sequence[str] = ()
    remarks: Sequence[str] = ()

    def html(self) -> str:
        rows = "\n".join(self._row(row, "td") for row in self.rows)
        total = f"<tfoot>{self._row(self.total, 'td')}</tfoot>" if self.total else ""
        remarks = "".join(f"<p>{_text(remark)}</p>" for remark in self.remarks)
        return (
            f"<h2>{_text(self.title)}</h2>\n<table><thead>{self._row(self.header, 'th')}</thead>\n"
            f"<tbody>{rows}</tbody>{total}</table>{remarks}"
        )

    def _row(self, cells: Sequence[str], tag: str) -> str:
        parts = []
        for column, cell in enumerate(cells):
            kind = "words" if column < self.words else "number"
            parts.append(f'<{tag} class="{kind}">{_text(cell)}</{tag}>')
        return f"<tr>{''.join(parts)}</tr>"


class Picture(NamedTuple):
    title: str
    figure: "Figure"

    def html(self) -> str:
        import matplotlib.pyplot as plt

        drawing = io.BytesIO()
        self.figure.savefig(drawing, format="svg", metadata={"Date": None})
        plt.close(self.figure)
        source = f"data:image/svg+xml;base64,{base64.b64encode(drawing.getvalue()).decode()}"
        return f'<h2>{_text(self.title)}</h2>\n<img alt="{_text(self.title)}" src="{source}">'


class Page(NamedTuple):
    """It leads with the answer, and ends with the assumptions."""

    title: str
    subtitle: str
    answer: Sequence[Headline]
    sections: Sequence[Table | Picture]
    assumptions: Lines

    def html(self) -> str:
        assumptions = []
        label_above = None
        for label, text in self.assumptions:
            shown = "" if label == label_above else label[:1].upper() + label[1:]
            assumptions.append(f"<tr><th>{_text(shown)}</th><td>{_text(text)}</td></tr>")
            label_above = label
        parts = [
            '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            f"<title>{_text(self.title)}</title><style>{_STYLE}</style></head><body>",
            f"<h1>{_text(self.title)}</h1><p>{_text(self.subtitle)}</p>",
            f'<div class="answer">{"".join(headline.html() for headline in self.answer)}</div>',
            *(section.html() for section in self.sections),
            "<h2>Assumptions</h2><table><tbody>",
            *assumptions,
            "</tbody></table></body></html>\n",
        ]
        return "\n".join(parts)


class HasPage(ABC):
    """A result that can be forwarded as a page."""

    @abstractmethod
    def _page(self) -> Page: ...

    def to_html(self, path: PathLike | None = None) -> str:
        """Give the result as one self-contained HTML page, and write it to any `path`."""
        page = self._page().html()
        if path is not None:
            with atomic_path(path) as scratch:
                scratch.write_text(page, encoding="utf-8")
        return page


def _text(text: str) -> str:
    return escape(printable(text))
