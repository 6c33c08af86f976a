import json
from types import SimpleNamespace

import pytest

from streamrff.cli import main


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Runs a command line in a temporary folder. Further arguments are appended as they are."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("DASK_SCHEDULER_ADDRESS", raising=False)

    def command(line, *more, fails=False):
        with pytest.raises(SystemExit) as stop:
            main([*line.split(), *map(str, more)])
        out, err = capsys.readouterr()
        assert (stop.value.code != 0) == fails, err
        facts = json.loads(out) if "--json" in line and not fails else None
        return SimpleNamespace(out=out, err=err, facts=facts)

    return command
