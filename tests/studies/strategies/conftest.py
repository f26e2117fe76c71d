"""One recorded run, against which the other studies are checked."""

import pytest

import qrjax
from tests.studies.strategies.samples import VENUE, Busy


@pytest.fixture(scope="session")
def busy_run(msft):
    with pytest.warns(qrjax.QrjaxWarning, match="market orders.* lie outside the range"):
        return qrjax.trade(msft, Busy(), "60s", 16, venue=VENUE, record=["fills", "1s"], seed=3)
