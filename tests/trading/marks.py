"""Marks for tests that provoke one of the product's warnings on the side."""

import pytest

learns_on_the_papers_model = pytest.mark.filterwarnings(
    "ignore:.* a learner may find them:qrjax.QrjaxWarning"
)
trades_outside_the_feedbacks_range = pytest.mark.filterwarnings(
    "ignore:.* lie outside the range in which:qrjax.QrjaxWarning"
)
