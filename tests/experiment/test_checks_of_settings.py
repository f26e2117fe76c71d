"""Warnings about a study's market."""

import pytest

import qrjax


def test_a_warning_points_at_the_users_own_line(msft):
    with (
        pytest.warns(qrjax.QrjaxWarning, match="above about") as caught,
        pytest.raises(qrjax.QrjaxError, match="seed must"),
    ):
        qrjax.costs(msft.with_impact(0.05), 100, seed=-1)
    assert [x.filename for x in caught] == [__file__]
