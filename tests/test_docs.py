"""The examples in the README and the docs run, and their links lead somewhere."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import streamrff
from streamrff.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.S | re.M)


def pages_with(language):
    return pytest.mark.parametrize(
        "page", [p for p in PAGES if blocks(p, language)], ids=lambda p: p.name
    )


@pytest.fixture
def example_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    X = 20 * rng.normal(size=(20, 2))[rng.integers(20, size=400)] + rng.normal(size=(400, 2))
    zarr.create_array("points.zarr", data=X)
    table = pd.DataFrame(X, columns=["a", "b"])
    table.assign(price=X[:, 0] ** 2).to_csv("table.csv", index=False)
    table[:200].to_parquet("monday.parquet")
    table[200:].to_parquet("tuesday.parquet")
    xr.DataArray(rng.normal(size=(30, 3, 4)), dims=["time", "y", "x"], name="sst").to_netcdf(
        "field.nc"
    )


@pages_with("python")
def test_python_examples_run(page, example_files):
    namespace = {"__name__": "__main__"}
    for code in blocks(page, "python"):
        exec(compile(code, page.name, "exec", dont_inherit=True), namespace)


@pages_with("console")
def test_command_examples_run(page, example_files):
    lines = [line for code in blocks(page, "console") for line in code.splitlines()]
    for line in filter(lambda line: line.startswith("streamrff "), lines):
        with pytest.raises(SystemExit, match="^0$"):
            main(shlex.split(line, comments=True)[1:])


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


@pytest.mark.parametrize(
    "module", [streamrff, streamrff.plots, streamrff.theory], ids=lambda m: m.__name__
)
def test_every_public_name_exists_and_is_documented(module):
    manual = (ROOT / "docs/api.md").read_text() + (ROOT / "docs/theory.md").read_text()
    for name in module.__all__:
        assert getattr(module, name).__doc__
        assert re.search(rf"\b{name}\b", manual), name
