from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def real_data():
    """The folder of vendors' sample files, which cannot be shipped with the project."""
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("needs real market data in ../shared/data")
    return folder


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("QRJAX_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield
