"""The one real large-tick sample, against figures that were measured independently of qrjax."""

import numpy as np
import pytest

import qrjax


@pytest.fixture(scope="module")
def fitted(real_data):
    return qrjax.fit(real_data / "msft-hour", recipe="paper", hours="all")


def test_counts(fitted):
    assert fitted.mes == (300, 200, 300, 200)
    assert (fitted.provenance["events"], fitted.provenance["trades"]) == (57_082, 2_177)
    assert fitted.provenance["thin_cells"].startswith("29 of 132")


def test_the_preset_is_this_fit(fitted, msft):
    for name in ("probabilities", "sizes", "mean_waits", "wait_histograms", "queue_probabilities"):
        np.testing.assert_allclose(getattr(fitted, name), getattr(msft, name), rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("clock", ["exponential", "mixture", "empirical"])
def test_activity_and_mix(fitted, clock):
    run = qrjax.simulate(fitted, "10min", 512, clock=clock)
    assert run.events_per_hour.value == pytest.approx(57_082, rel=0.03)
    shares = [share.value for share in run.event_shares.values()]
    assert shares == pytest.approx([0.466, 0.483, 0.039, 0.012], rel=0.1)


@pytest.mark.parametrize(("seconds", "authors"), [(10, 0.93), (60, 1.94), (300, 3.93)])
def test_volatility_is_that_of_the_authors_engine(fitted, seconds, authors):
    run = qrjax.simulate(fitted, seconds, 8192, clock="exponential")
    assert run.mid_change_std.value == pytest.approx(authors, rel=0.1)
