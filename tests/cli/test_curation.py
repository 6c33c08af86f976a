import numpy as np
import pandas as pd
import pytest

import streamrff as sr


@pytest.fixture
def texts(run):
    rng = np.random.default_rng(0)
    emb = rng.normal(size=(500, 16)) + 2 * rng.integers(2, size=(500, 1)) * np.arange(16) / 16
    emb[[400, 450]] = emb[7] * 2, emb[30] + 0.01
    ids = [f"=doc-{i}" for i in range(500)]
    pd.DataFrame({"id": ids, "emb": list(emb.astype("f4"))}).to_parquet("texts.parquet")
    run(
        "cluster texts.parquet --columns emb -k 4 --metric cosine --balance 1.1",
        "--out",
        "m.zarr",
        "--patterns",
        "c.csv",
    )


def test_dedup_lists_the_copies_by_id(run, texts):
    line = "dedup m.zarr texts.parquet --keep id --distance 0.01 --json --out"
    assert run(line, "d.parquet").facts["duplicates"] == 2
    found = pd.read_parquet("d.parquet")
    assert found.values[:, :2].tolist() == [["=doc-400", "=doc-7"], ["=doc-450", "=doc-30"]]
    run(line, "d.csv")
    assert pd.read_csv("d.csv").duplicate_of.tolist() == ["'=doc-7", "'=doc-30"]
    assert "exists" in run(line, "d.csv", fails=True).err
    assert ".csv or .parquet" in run(line, "d.zarr", fails=True).err
    assert (
        run("dedup m.zarr texts.parquet --distance 0 --json --out e.csv").facts["duplicates"] == 1
    )


@pytest.mark.parametrize("start", ["m.zarr", "c.csv"])
def test_a_fit_is_bounded_and_starts_from_saved_centres(run, texts, start):
    first = sr.load("m.zarr")
    assert first.cluster_sizes_.max() <= 1.1 * 125
    run(f"cluster texts.parquet --columns emb --metric cosine --init {start} --out n.zarr")
    expected = sr.CompressiveKMeans(4, metric="cosine", init=first.cluster_centers_)
    expected.fit(pd.read_parquet("texts.parquet")[["emb"]])
    found = sr.load("n.zarr").cluster_centers_
    np.testing.assert_allclose(found, expected.cluster_centers_, atol=1e-6)


def test_drift_of_two_sketches_has_a_verdict(run):
    for name, shift in (("a", 0), ("b", 0.5)):
        rows = np.random.default_rng(len(name) + int(2 * shift)).normal(size=(2000, 2)) + np.array(
            [0, shift]
        )
        pd.DataFrame(rows, columns=["x", "y"]).to_csv(f"{name}.csv", index=False)
        run(f"sketch {name}.csv -k 2 --out {name}.zarr" + " --like a.zarr" * (name == "b"))
    facts = run("drift a.zarr b.zarr --json --plot d.png").facts
    assert facts["drift"] and facts["changed"] == ["y"]
