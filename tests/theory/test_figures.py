import re
from pathlib import Path

import pytest

pytest.importorskip("matplotlib")
from PIL import Image

from benchmarks.papers.__main__ import main

DOCS = Path(__file__).parents[2] / "docs"


def test_one_command_draws_every_figure_that_the_docs_show(tmp_path):
    main(["--quick", "--out", str(tmp_path)])
    shown = set(re.findall(r"\(figures/(.+?)\)", (DOCS / "theory.md").read_text()))
    assert {path.name for path in tmp_path.iterdir()} == shown
    for name in shown:
        with Image.open(tmp_path / name) as new, Image.open(DOCS / "figures" / name) as committed:
            assert new.size == committed.size
