"""The check of devices, on stand-ins: CPUs that run an accelerator's code, or a faulty one."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest

import qrjax
from qrjax.diagnostics import devices

STAND_INS = """
import json, qrjax
from qrjax.engine.running import driver
from qrjax.diagnostics import devices

devices._STUDIES = dict(list(devices._STUDIES.items())[:1])

class Runner(driver.BlockRunner):
    # Device 1 is as an accelerator, 2 draws other paths of the right law, and 3 of a wrong one.
    def __init__(self, batch, seed, size, device, backend):
        backend = "plain" if device.id == 1 else None
        super().__init__(batch, seed + (device.id == 2), size, device, backend)
        self._device = device

    def run(self, *xs):
        paths = super().run(*xs)
        adds, *others = paths.world.counts
        adds = adds + adds // 20 * (self._device.id == 3)
        return paths._replace(world=paths.world._replace(counts=(adds, *others)))

driver.BlockRunner = Runner
print(json.dumps(qrjax.check_devices(20, 256).rows))
"""


@pytest.mark.slow
def test_other_paths_of_the_same_law_pass_and_a_wrong_law_fails():
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=4"}
    rows = json.loads(
        subprocess.check_output([sys.executable, "-c", STAND_INS], env=os.environ | flags)
    )
    assert [x["passed"] for x in rows] == [True, True, True, False]
    assert [x["same_paths"] for x in rows[:3]] == pytest.approx([1, 1, 0], abs=0.02)
    assert rows[3]["figure"] == "add"


def test_the_table_names_each_device_and_a_figure_that_is_not_a_number_fails(monkeypatch):
    values = iter([1.0, 1.0, 1.0, np.nan])

    def run(duration, paths, device):
        return devices._Sample({"pnl": np.full(paths, next(values))}, events_per_second=2e6)

    monkeypatch.setattr(devices, "_STUDIES", {"sound": run, "broken": run})
    check = qrjax.check_devices(1, 32)
    assert list(check.to_frame()["passed"]) == [True, False]
    assert not check.passed
    assert "FAILED; 2.0 million events/s" in repr(check)
    assert "no accelerator" in repr(check)


@pytest.mark.parametrize("chosen", [[], "gpu", [0]])
def test_what_is_no_list_of_devices_is_named(msft, chosen):
    with pytest.raises(qrjax.QrjaxError, match="devices must be"):
        qrjax.simulate(msft, 1, 2, devices=chosen)
