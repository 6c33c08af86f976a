"""The examples in the README and the docs run, and their links lead somewhere."""

import re
import shlex
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import streamrff
from streamrff.cli import main

ROOT = Path(__file__).parents[1]
README, TUTORIAL = ROOT / "README.md", ROOT / "docs" / "tutorial.md"
PAGES = [README, ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.S | re.M)


def pages_with(language):
    """The README is in the quick tier. The tutorial has a test of its own."""
    cases = [
        pytest.param(page, id=page.name, marks=() if page == README else pytest.mark.slow)
        for page in PAGES
        if page != TUTORIAL and blocks(page, language)
    ]
    return pytest.mark.parametrize("page", cases)


def run_python(page):
    namespace = {"__name__": "__main__"}
    for code in blocks(page, "python"):
        exec(compile(code, page.name, "exec", dont_inherit=True), namespace)
    return SimpleNamespace(**namespace)


def run_commands(page):
    lines = [line for code in blocks(page, "console") for line in code.splitlines()]
    for line in filter(lambda line: line.startswith("streamrff "), lines):
        with pytest.raises(SystemExit, match="^0$"):
            main(shlex.split(line, comments=True)[1:])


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
    run_python(page)


@pages_with("console")
def test_command_examples_run(page, example_files):
    run_commands(page)


@pytest.mark.slow
def test_the_tutorial_finds_what_it_says(shared_data, tmp_path, monkeypatch):
    shutil.copy(shared_data("california_housing.csv"), tmp_path / "housing.csv")
    monkeypatch.chdir(tmp_path)
    found = run_python(TUTORIAL)
    constant, fixed, trees, learnt = found.rmse.values()
    assert constant == pytest.approx(114_000, rel=0.01) and trees == pytest.approx(47_000, rel=0.03)
    assert learnt < trees < fixed < constant / 2
    assert found.covered == pytest.approx(0.9, abs=0.02)
    assert found.widths["dear"] > 2 * found.widths["cheap"]
    leading = found.model.feature_names_in_[np.argsort(found.model.feature_importances_)[-2:]]
    assert set(leading) == {"latitude", "longitude"}
    assert found.elsewhere["rmse"] > 1.2 * learnt
    np.testing.assert_allclose(found.predictions, found.model.predict(found.test))

    run_commands(TUTORIAL)
    written = pd.read_csv("predictions.csv").loc[found.test.index]
    errors = written.prediction - found.test[found.TARGET]
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(learnt, rel=0.02)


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
