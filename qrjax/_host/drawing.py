"""How a result is drawn without knowing who draws it, so that imports run one way."""

import importlib
from functools import singledispatch
from typing import Any

_DRAWERS = (
    "_host.figures",
    "execution.figures",
    "studies.simulation_figures",
    "studies.strategies.figures",
    "studies.strategies.tear_sheet_figures",
    "studies.strategies.trace_figures",
    "execution.impact.figures",
    "paper.feedback.figures",
    "studies.audit.figures",
    "studies.validation.figures.page",
    "studies.validation.figures.recipes",
)


def _hook() -> Any:
    """A function of a result, for whose types `qrjax.report` registers its own.

    Its modules are loaded as they are needed, as pandas loads its plotting backend.
    """

    @singledispatch
    def drawn(result: Any, *options: Any) -> Any:
        for name in _DRAWERS:
            importlib.import_module(f"qrjax.{name}")
            if (found := drawn.dispatch(type(result))) is not drawn.registry[object]:
                return found(result, *options)
        raise TypeError(f"Nothing draws a {type(result).__name__}.")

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
