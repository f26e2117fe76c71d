"""How markets and results show themselves: as text, and as HTML in a notebook."""

import html
from abc import ABC, abstractmethod

Lines = list[tuple[str, str]]


class Displayed(ABC):
    """Shown as a title over labelled lines. Names from users' files stay text."""

    @abstractmethod
    def _display(self) -> tuple[str, Lines]: ...

    def __repr__(self) -> str:
        title, lines = self._display()
        width = max((len(label) for label, _ in lines), default=0)
        rows = [title, *(f"  {label:<{width}}  {value}" for label, value in lines)]
        return "\n".join("".join(c if c.isprintable() else "?" for c in row) for row in rows)

    def _repr_html_(self) -> str:
        title, lines = self._display()
        left = 'style="text-align:left"'
        rows = "".join(
            f"<tr><th {left}>{html.escape(label)}</th><td {left}>{html.escape(value)}</td></tr>"
            for label, value in lines
        )
        return f'<div class="tex2jax_ignore"><b>{html.escape(title)}</b><table>{rows}</table></div>'
