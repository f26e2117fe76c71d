import pytest

import qrjax


class Planned(Exception):
    """Stops a basket that is about to run."""


@pytest.fixture
def planned(monkeypatch):
    """The symbols of a call of `basket`, as they stand when they are about to run."""

    def stop(symbols, *_, **__):
        raise Planned(symbols)

    def plan(*args, **options):
        monkeypatch.setattr("qrjax.execution.basket.study._price_all", stop)
        try:
            qrjax.basket(*args, **options)
        except Planned as planned:
            return planned.args[0]

    return plan
