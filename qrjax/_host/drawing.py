"""How a result is drawn without knowing who draws it, so that imports run one way."""

import importlib
from functools import singledispatch
from typing import Any


def _hook() -> Any:
    """A function of a result, for whose types `qrjax.report` registers its own.

    That package is loaded on first use, as pandas loads its plotting backend.
    """

    @singledispatch
    def drawn(result: Any, *options: Any) -> Any:
        importlib.import_module("qrjax.report.figures")
        if (found := drawn.dispatch(type(result))) is drawn.registry[object]:
            raise TypeError(f"Nothing draws a {type(result).__name__}.")
        return found(result, *options)

    return drawn


class _Figures:
    """The hook for figures, which writes a result's `assumptions` under whatever was drawn."""

    def __init__(self) -> None:
        self._draw = _hook()
        self.register = self._draw.register

    def __call__(self, result: Any, *options: Any) -> Any:
        figure = self._draw(result, *options)
        if hasattr(result, "assumptions"):
            footnote_of(result.assumptions, figure)
        return figure


figure_of = _Figures()
footnote_of = _hook()
report_of = _hook()
