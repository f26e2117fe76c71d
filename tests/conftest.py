import dataclasses
import os
import signal
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import qrjax
from qrjax.calibration.building.donors import open_donor
from qrjax.calibration.building.units import scale_time
from qrjax.market.anchor import Anchor

os.environ["MPLBACKEND"] = "agg"
# A shell's background job ignores Ctrl-C, and the tests that press it would wait for ever.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session")
def real_data():
    """The folder of vendors' sample files, which cannot be shipped with the project."""
    folder = Path(os.environ.get("QRJAX_SAMPLES") or Path(__file__).parents[1] / "samples")
    if not folder.is_dir():
        pytest.skip("needs vendors' sample files: set QRJAX_SAMPLES to their folder")
    return folder


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("QRJAX_CACHE", str(tmp_path_factory.mktemp("cache")))
        # Workers' folders share a parent, so each kernel is compiled once for all of them.
        base = tmp_path_factory.getbasetemp()
        shared = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
        jax.config.update("jax_compilation_cache_dir", str(shared / "compiled"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
        yield


@pytest.fixture(scope="session")
def msft():
    return qrjax.load("msft-2012")


@pytest.fixture(scope="session")
def anchored():
    return qrjax.load("msft-2012-anchored")


@pytest.fixture(scope="session")
def without_news():
    """A stored market whose flow shows where the price will go, and whose law pays for blocks."""
    return qrjax.load(Path(__file__).parent / "release" / "format-2" / "model.qrjax")


@pytest.fixture(scope="session")
def wide():
    """A fit with reactions and a spread of three ticks, at 20 times its speed."""
    donor = open_donor("slr-2025")
    volatility = donor.law.volatility * 20**0.5
    fast = scale_time(donor, pace=20, volatility=volatility, excess_events=1)
    anchor = dataclasses.replace(fast.anchor, session=None)
    return dataclasses.replace(fast, anchor=anchor, volume_per_hour=20 * donor.volume_per_hour)


@pytest.fixture(scope="session")
def thin(msft):
    return thinned(msft)


@pytest.fixture(scope="session")
def thin_anchored(anchored):
    anchor = dataclasses.replace(anchored.anchor, linear_below=500.0)
    return thinned(anchored).replace(anchor=anchor)


@pytest.fixture(scope="session")
def pulled(thin):
    """The paper's tables under an anchor, whose walk steps so often that pauses outlast runs."""
    gaps = tuple(np.linspace(-1, 1, len(thin.start_books)))
    anchor = Anchor(volatility=25, interval=2**-6, pull=0.5, start_gaps=gaps, linear_below=500)
    return thin.with_impact(0).replace(anchor=anchor)


def thinned(msft):
    """A market of small, often empty queues, in which every rare case of the book is common."""
    width = msft.queue_sizes.shape[1]
    sizes = np.tile(np.arange(width), (4, 1))
    laws = np.zeros((4, width))
    laws[0, 1:5], laws[1:, :4] = 0.25, [0.55, 0.15, 0.15, 0.15]
    books = np.tile([1, 500, 0, 0, 200, 500, 0, 0, 200], (len(msft.start_books), 1))
    with pytest.warns(qrjax.QrjaxWarning, match="The hourly rates"):
        return msft.replace(queue_sizes=sizes, queue_probabilities=laws, start_books=books)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
