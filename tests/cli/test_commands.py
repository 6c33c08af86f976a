import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
import xarray as xr
import zarr
from scipy.spatial.distance import cdist

import streamrff as sr
from tests.estimators import CENTERS, blobs, make

X, Y = blobs()
QUICK = "--features 64 --bandwidth 2 --alpha 0.1"


@pytest.fixture
def table(run):
    frame = pd.DataFrame(X, columns=list("abc")).assign(price=Y * 1.0)
    frame.loc[[3, 4], "a"] = frame.loc[[7, 8, 9], "price"] = np.nan
    frame.to_csv("t.csv", index=False)
    return frame


def test_ridge_imputes_by_default_and_says_what_it_did(run, table):
    done = run(f"ridge t.csv --target Price --out m.zarr {QUICK}")
    lines = dict(line.split("  ", 1) for line in done.out.splitlines())
    assert lines["rows dropped for no target"].strip() == "3"
    assert lines["values imputed"].strip() == "a 2"
    assert float(lines["validation score"]) > 0.9
    assert {"linear validation score", "rows per second", "peak memory mb"} <= lines.keys()
    assert "fit: 100%" in done.err
    assert run("info m.zarr --json").facts["rows"] == 597


@pytest.mark.parametrize("ending", ["csv", "parquet", "zarr"])
def test_predict_writes_one_row_for_each_in_order(run, table, ending):
    run(f"ridge t.csv --target price --out m.zarr {QUICK}")
    mean, std = sr.load("m.zarr").predict(table, return_std=True)
    run(f"predict m.zarr t.csv --out p.{ending}")
    np.testing.assert_allclose(np.ravel(sr.open(f"p.{ending}").compute()), mean)
    run(f"predict m.zarr t.csv --out p.{ending} --overwrite --std --missing drop")
    expected = np.where(table.a.isna().to_numpy()[:, None], np.nan, np.c_[mean, std])
    np.testing.assert_allclose(sr.open(f"p.{ending}").compute(), expected)
    assert ending != "csv" or Path("p.csv").read_text().startswith("prediction,std\n")


@pytest.mark.slow
def test_ragged_blocks_from_several_workers_read_back_equal(run, client):
    rows = blobs(80_000)[0]
    os.mkdir("parts")
    for index, part in enumerate(np.split(rows, [1, 8, 8, 35_000, 35_001, 61_437])):
        pd.DataFrame(part, columns=list("abc")).to_parquet(f"parts/{index}.parquet")
    model = make("pca", n_components=32, bandwidth=2.0, precision="float64").fit(X)
    model.save("m.zarr")
    run("predict m.zarr parts --out p.zarr --scheduler", client.scheduler.address)
    written = zarr.open_array("p.zarr")
    assert written.nchunks > 2
    np.testing.assert_allclose(written[:], model.transform(rows), atol=1e-12)


def test_labels_that_look_like_formulas_stay_text(run, table):
    labels = np.array(["=1+1", "<b>", "@x"])[Y]
    table.assign(price=labels).to_csv("t.csv", index=False)
    assert run(f"ridge t.csv --target price --classify --out m.zarr --json {QUICK}").facts[
        "classes"
    ] == ["<b>", "=1+1", "@x"]
    run("predict m.zarr t.csv --out p.csv")
    run("predict m.zarr t.csv --out p.parquet --proba")
    run("predict m.zarr t.csv --out p.zarr")
    assert set(pd.read_csv("p.csv").prediction) == {"'=1+1", "<b>", "'@x"}
    written = pd.read_parquet("p.parquet")
    assert (written.prediction == labels).mean() > 0.99
    assert list(zarr.open_array("p.zarr")[:]) == list(written.prediction)
    np.testing.assert_allclose(written.filter(like="probability").sum(axis=1), 1)


@pytest.mark.slow
def test_sketch_merge_cluster_and_drift(run):
    for name, rows in (("a", X[:300]), ("b", X[300:]), ("moved", X[300:] + 2)):
        np.save(name, rows)
    run("sketch a.npy -k 3 --out a.zarr")
    run("sketch b.npy --like a.zarr --out b.zarr")
    assert run("merge a.zarr b.zarr --out all.zarr --json").facts["rows"] == 600
    run("cluster all.zarr -k 3 --out m.zarr --plot m.png")
    assert cdist(CENTERS, sr.load("m.zarr").cluster_centers_).min(axis=1).max() < 0.4
    assert Path("m.png").read_bytes().startswith(b"\x89PNG")
    assert run("drift a.npy b.npy --json").facts["pvalue"] > 0.01
    assert run("drift a.npy moved.npy --json --plot d.png").facts["pvalue"] < 0.01
    near, far = (
        run(f"drift a.zarr {other} --json").facts["distance"] for other in ("b.zarr", "moved.npy")
    )
    assert far > 2 * near


def test_zarr_stores_hold_targets_beside_or_within(run):
    group = zarr.create_group("g.zarr")
    group.create_array("X", data=X, chunks=(100, 3))
    group.create_array("y", data=Y)
    scores = {
        run(f"ridge {where} --json {QUICK}").facts["validation_score"]
        for where in (
            "g.zarr --target y",
            "g.zarr --variable X --target y",
            "g.zarr/X --target g.zarr/y",
        )
    }
    assert max(scores) - min(scores) < 1e-6 < 0.9 < min(scores)
    assert (
        run("pca g.zarr/X --columns 0,2 -k 2 --features 64 --json --plot p.svg").facts["columns"]
        == 2
    )
    assert run("info g.zarr/X --json").facts["rows"] == 600


def test_a_dry_run_shows_the_plan_and_writes_nothing(run, table):
    shown = run(f"ridge t.csv --target price --out m.zarr --dry-run {QUICK}").out
    assert all(word in shown for word in ("passes", "memory per worker", "bytes moved"))
    assert os.listdir() == ["t.csv"]


def test_a_checkpoint_is_kept_and_described(run, table):
    for _ in range(2):
        run(f"ridge t.csv --target price --checkpoint run.ckpt {QUICK}")
    assert run("info run.ckpt --json").facts == {
        "kind": "checkpoint",
        "blocks_done": [1],
        "raw_rows": table.price.count(),
    }


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("ridge t.csv --target prize", "Did you mean 'price'"),
        ("ridge t.csv", "--target"),
        ("ridge t.csv --target price --missing raise", "missing='drop'"),
        ("ridge t.csv --target price --features 500000 --solver direct", "would fit"),
        ("ridge t.csv --target price --alpha minus", "alpha"),
        ("cluster nothing.csv", "no file"),
        ("cluster t.csv -k 0", "n_clusters"),
        ("cluster t.csv --bogus", "--bogus"),
        ("cluster t.csv --memory-limit lots", "like 2GB"),
        ("cluster t.csv --plot p.txt", ".png"),
        ("predict t.csv t.csv --out p.csv", "not a streamrff file"),
        ("predict m.zarr t.csv --out p.txt", ".csv, .parquet or .zarr"),
        ("frobnicate", "frobnicate"),
    ],
)
def test_a_users_error_is_one_line(run, table, line, message):
    lines = [text for text in run(line, fails=True).err.splitlines() if "%," not in text]
    assert len(lines) == 1
    assert message in lines[0]
    assert os.listdir() == ["t.csv"]


def test_outputs_destroy_nothing(run, table):
    os.makedirs("data/inner")
    table.to_csv("data/inner/t.csv", index=False)
    os.symlink("data", "link")
    run("pca t.csv --features 16 --out m.zarr")
    run("predict m.zarr t.csv --out p.csv")
    os.mkdir("mine.zarr")
    Path("mine.zarr/notes").touch()
    before = {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}
    for line, message in (
        ("pca t.csv --out m.zarr", "--overwrite"),
        ("predict m.zarr t.csv --out p.csv", "--overwrite"),
        ("predict m.zarr t.csv --out t.csv --overwrite", "is, holds or lies inside"),
        ("predict m.zarr t.csv --out m.zarr --overwrite", "is, holds or lies inside"),
        ("pca data/inner/t.csv --out data --overwrite", "is, holds or lies inside"),
        ("pca data --out link/m.zarr --overwrite", "is, holds or lies inside"),
        ("predict m.zarr data/*/*.csv --out data/inner/t.csv --overwrite", "is, holds or lies"),
        ("pca t.csv --out mine.zarr --overwrite", "not a streamrff file"),
        ("predict m.zarr t.csv --out mine.zarr --overwrite", "did not write"),
        ("predict m.zarr t.csv --out p.csv --overwrite --missing raise", "NaN"),
    ):
        assert message in run(line, fails=True).err
    assert {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()} == before


@pytest.mark.slow
def test_the_demo_finds_the_truth_on_a_local_cluster(run):
    facts = run("demo --rows 6000 --workers 2 --folder . --json").facts
    assert (facts["passes"], facts["solved_on"], facts["workers"]) == (1, "scheduler", 2)
    assert facts["ridge"]["test_rmse"] < 0.15
    assert facts["kernel_pca"]["agreement_with_exact"] > 0.98
    assert facts["k_means"]["squared_error_over_true_centres"] < 1.02
    assert not os.listdir()
    assert "Use --rows" in run("demo --rows 1e15", fails=True).err


@pytest.mark.slow
def test_a_local_cluster_listens_on_loopback_only(client):
    processes = [psutil.Process(pid) for pid in (os.getpid(), *client.run(os.getpid).values())]
    listening = [c.laddr.ip for p in processes for c in p.net_connections() if c.status == "LISTEN"]
    assert len(listening) >= 6
    assert set(listening) == {"127.0.0.1"}


def test_help_and_import_load_nothing_heavy():
    script = (
        "import sys, atexit, streamrff.cli;"
        "heavy = {'numpy', 'dask', 'sklearn', 'zarr', 'pandas', 'numba', 'rich'};"
        "atexit.register(lambda: print(heavy & set(sys.modules)));"
        "streamrff.cli.main(['ridge', '--help'])"
    )
    shown = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert "--target" in shown.stdout
    assert shown.stdout.endswith("set()\n")


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="there are no signal masks")
def test_ctrl_c_in_a_terminal_does_not_reach_the_local_workers(client):
    blocked = client.run(signal.pthread_sigmask, signal.SIG_BLOCK, ())
    assert all(signal.SIGINT in mask for mask in blocked.values())
    assert signal.SIGINT not in signal.pthread_sigmask(signal.SIG_BLOCK, ())


def test_info_counts_the_gaps_of_each_variable(run):
    heat = np.ones((10, 4, 5))
    heat[:, 0] = np.nan
    xr.Dataset({"heat": (("time", "lat", "lon"), heat), "rain": ("time", np.ones(10))}).to_netcdf(
        "f.nc"
    )
    assert run("info f.nc --json").facts["dimensions"] == {"time": 10, "lat": 4, "lon": 5}
    (line,) = [line for line in run("info f.nc").out.splitlines() if line.split()[:1] == ["heat"]]
    assert "25" in line
    assert "50" in line


@pytest.mark.slow
def test_the_demo_ends_with_a_summary_for_people(run):
    lines = run("demo --rows 3000 --workers 0 --folder .").out.splitlines()
    (found,) = [line.split()[2:] for line in lines if line.startswith("Clusters found")]
    assert found[0] == found[2]
