from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import streamrff as sr

pytest.importorskip("opendp")

BOUNDS = '{"age": [0, 100], "ward": ["a", "b"]}'


@pytest.mark.slow
def test_three_sites_share_sketches(run):
    Path("bounds.json").write_text(BOUNDS, encoding="utf-8-sig")
    made = run("design bounds.json -k 3 --out design.zarr --json").facts
    same = sr.sketch_design({"age": (0, 100), "ward": ["a", "b"]}, max_clusters=3)
    assert (made["rows"], made["design"]) == (0, same._setup.fingerprint)
    assert "no rows, so it has no plot" in run("info design.zarr --plot a.png", fails=True).err
    rng = np.random.default_rng(0)
    for site in "abc":
        group = rng.integers(3, size=5000)
        rows = {
            "id": group,
            "ward": np.where(group, "b", "a"),
            "age": rng.normal(20 + 30 * group, 3),
        }
        pd.DataFrame(rows).to_parquet(f"{site}.parquet")
        done = run(f"sketch {site}.parquet --like design.zarr --epsilon 2 -o {site}.zarr --json")
        assert done.facts == run(f"info {site}.zarr --json").facts | {"saved": f"{site}.zarr"}
    total = run("merge a.zarr b.zarr c.zarr --out all.zarr --json").facts
    assert (total["epsilon"], total["delta"], total["raw_rows"]) == (2, 1e-6, 0)
    run("cluster all.zarr -k 3 --out model.zarr")
    ages = np.sort(sr.load("model.zarr").cluster_centers_[:, 0])
    np.testing.assert_allclose(ages, [20, 50, 80], atol=1)
    assert run("drift a.zarr b.parquet --json").facts["distance"] < 0.05

    for flags, cure in (
        ("--epsilon 1", "streamrff design"),
        ("--like design.zarr --delta 1e-6", "give epsilon"),
        ("--like design.zarr --epsilon 1 --weights id", "no weights"),
        ("--like design.zarr --epsilon 1 --dry-run", "no noise"),
    ):
        assert cure in run(f"sketch a.parquet -o x.zarr {flags}", fails=True).err
    assert not Path("x.zarr").exists()


def test_a_site_that_gives_no_epsilon_gets_the_designs(run):
    Path("bounds.json").write_text(BOUNDS)
    assert run("design bounds.json -k 2 --epsilon 3 -o design.zarr --json").facts["epsilon"] == 3
    pd.DataFrame({"age": np.arange(900) % 90, "ward": "a"}).to_parquet("site.parquet")
    run("sketch site.parquet --like design.zarr -o site.zarr")
    sketch = sr.load("site.zarr")
    assert (sketch.epsilon, sketch.noise_scale > 0) == (3, True)
    assert "asks for" in run("cluster site.parquet --like design.zarr -o m.zarr", fails=True).err
    assert "no noise" in run("sketch site.parquet --like design.zarr --dry-run", fails=True).err


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("age: 0-100", "not JSON"),
        ('{"a": [0, 1], "a": [0, 2]}', "2 times"),
        pytest.param("[" * 5000, "100", id="deep"),
        ("3", "must map"),
    ],
)
def test_bad_bounds_are_refused(run, text, message):
    Path("bounds.json").write_text(text)
    assert message in run("design bounds.json --out design.zarr", fails=True).err
