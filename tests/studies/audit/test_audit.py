"""The audit passes the anchored preset, and finds each kind of free money where there is some."""

import pytest

import qrjax
from qrjax.data import open_days
from qrjax.experiment.experiment import Experiment
from qrjax.studies import Audit
from qrjax.studies.audit.blocks import check_block_traders
from qrjax.studies.audit.edges import judge_edge, measure_edges
from qrjax.studies.audit.round_trips import check_round_trips
from tests.helpers import assert_agree

pytestmark = pytest.mark.slow


def failed(checks):
    return {check.name: check.cause for check in checks if not check.passed}


def test_the_anchored_preset_passes(anchored):
    audit = qrjax.audit(anchored, 64)
    assert audit.passed, audit
    assert "Y = 0.5 is an assumption" in audit.verdict[-1]
    assert len(audit.to_frame()) == 41
    findings = {check.name: check.finding for check in audit.checks}
    assert "temporary impact" in findings["speed: cost rises"]


def test_the_papers_model_fails_and_the_audit_says_why(msft):
    audit = qrjax.audit(msft, 64)
    causes = failed(audit.checks)
    for name in ("drip odd-lot sales", "best schedule found", "slicing: peak", "slicing: cost"):
        assert "square root of each trade's size" in causes[name]
    assert "reverts" in causes["variance over 5 min"]
    assert all(sentence.startswith("Do not trust") for sentence in audit.verdict[:3])


def test_a_law_that_outruns_the_book_is_found(anchored):
    with pytest.warns(qrjax.QrjaxWarning, match="more than the book"):
        market = anchored.with_law(6)
    causes = failed(check_round_trips(Experiment(market=market, paths=64)))
    assert "Lower Y" in causes["take four queues, and sell them soon"]


@pytest.fixture(scope="module")
def forecastable(without_news):
    with pytest.warns(qrjax.QrjaxWarning, match="more than the book"):
        return without_news.with_law(0.5, decay=1 / 3)


def audit_forecasters(market, days=None):
    edges = measure_edges(Experiment(market=market, paths=64), days)
    checks = [judge_edge(edge, market) for edge in edges]
    return Audit(market, tuple(checks), paths=64, edges=tuple(edges), has_data=days is not None)


def test_blocks_are_paid_at_a_large_y_and_not_at_a_small_one(forecastable):
    causes = failed(check_block_traders(Experiment(market=forecastable, paths=64)))
    cause = causes["reverse blocks of 1.5 queues, with the imbalance"]
    assert "own impact at Y = 0.5. The impact law" in cause
    small_y = forecastable.with_law(0.05)
    assert not failed(check_block_traders(Experiment(market=small_y, paths=64)))


@pytest.mark.slow
def test_no_block_is_paid_in_the_preset_at_the_largest_y_that_it_claims_to_support(anchored):
    """The best trader nearly breaks even there, so it takes many paths to tell."""
    market = anchored.with_law(0.999 * anchored.anchor.largest_y(anchored))
    assert not failed(check_block_traders(Experiment(market=market, paths=2048)))


def test_learners_find_an_edge_that_nothing_explains(forecastable):
    audit = audit_forecasters(forecastable)
    assert set(failed(audit.checks)) == {"linear forecast, as taker", "tree forecast, as taker"}
    assert audit.verdict[0].startswith("Do not trust it for optimising")
    # What another taker of the thin queue made, which ended flat, on 512 paths.
    assert_agree(audit.thin_queue, (0.21, 0.0064))


def test_data_that_pays_the_same_edge_explains_it(forecastable):
    own = qrjax.simulate(forecastable, "10min", 16, record="events", seed=9).to_frame()
    audit = audit_forecasters(forecastable, open_days(own))
    assert audit.passed, audit
    assert "the real tape explains it" in " ".join(audit.verdict)
    taker = audit.edges[1]
    assert taker.real.value > 4 * taker.real.stderr


def test_the_real_hour_does_not(forecastable, real_data):
    audit = audit_forecasters(forecastable, open_days(real_data / "msft-hour", hours="all"))
    assert "easier to forecast" in failed(audit.checks)["linear forecast, as taker"]
