import json
import sys
from types import SimpleNamespace

import pytest

from qrjax.cli import main


@pytest.fixture
def cli(monkeypatch, capsys, tmp_path):
    """Run a command line in a scratch folder, and check its exit status."""
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        monkeypatch.setattr(sys, "argv", ["qrjax", *line.split()])
        with pytest.raises(SystemExit) as exit:
            main()
        out, err = capsys.readouterr()
        assert exit.value.code == status, err
        return (
            json.loads(out)
            if "--json" in line and not status
            else SimpleNamespace(out=out, err=err)
        )

    return run
