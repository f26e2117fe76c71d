import numpy as np
import pandas as pd
import pytest

import qrjax
from qrjax.calibration import export_parameters, import_parameters


@pytest.fixture
def folder(msft, tmp_path):
    with pytest.warns(qrjax.QrjaxWarning, match="8% of a level's queues"):
        export_parameters(msft, tmp_path)
    return tmp_path


def test_the_layout_is_the_one_that_the_authors_engine_parses(msft, folder):
    table = pd.read_csv(folder / "qr_params" / "event_probabilities.csv")
    assert list(table) == ["imbalance", "spread", "event", "queue", "side", "probability"]
    assert len(table) == 132
    cells = table.set_index(["imbalance", "spread", "event", "queue", "side"])["probability"]
    assert cells[0.3, 1, "Cancel", -2, -1] == pytest.approx(msft.probabilities[13, 6])
    assert cells[1.0, 2, "Create_Ask", 0, 1] == pytest.approx(msft.probabilities[41, 11])
    waits = pd.read_csv(folder / "qr_params" / "delta_t_exponential.csv")
    assert waits["average_dt"][0] == pytest.approx(1e9 * msft.state_waits[10])


def test_a_market_comes_back(msft, folder):
    market = import_parameters(folder / "qr_params")
    possible = msft.probabilities > 0
    assert market.mes == msft.mes
    np.testing.assert_allclose(market.probabilities, msft.probabilities, atol=1e-12)
    np.testing.assert_allclose(market.sizes[possible], msft.sizes[possible], atol=1e-12)
    np.testing.assert_allclose(market.mean_waits[possible], msft.mean_waits[possible], rtol=1e-6)
    assert market.events_per_hour == pytest.approx(msft.events_per_hour, rel=0.01)


def test_missing_rows_borrow_and_mean_waits_are_kept(msft, folder):
    for name in ("event_probabilities", "size_distrib", "delta_t_gmm"):
        table = pd.read_csv(path := folder / "qr_params" / f"{name}.csv")
        if name == "delta_t_gmm":
            table["mu_5"] += 0.2
        table[table["imbalance"] != 0.5].to_csv(path, index=False)
    market = import_parameters(folder)
    np.testing.assert_allclose(market.state_waits, msft.state_waits, rtol=1e-9)
    assert market.probabilities[15, :10].min() > 0


@pytest.mark.parametrize("name", ["daily_estimates/params.json", "qr_params/size_distrib.csv"])
def test_a_missing_file_is_named(folder, name):
    (folder / name).unlink()
    with pytest.raises(qrjax.QrjaxError, match=name):
        import_parameters(folder)
