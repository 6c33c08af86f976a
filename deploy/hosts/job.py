"""What the user runs on the client's host: fit three models, save them, and predict."""

import argparse
import json
import sys
import time
from pathlib import Path
from typing import Any

import dask
import numpy as np
import pandas as pd
import psutil
import s3fs
import zarr
from distributed import Client

import streamrff as sr

BUCKET, CHUNK_ROWS, WORKERS = "s3://lab", 2**14, 3


def write_data(n_rows: int) -> None:
    rng = np.random.default_rng(0)
    X = 3 * rng.normal(size=(10, 8))[rng.integers(10, size=n_rows)] + rng.normal(size=(n_rows, 8))
    # The steps call for learnt features and cells, whose sums are the bulkiest that a fit has.
    y = np.tanh(X[:, 0] * X[:, 1] / 4) + np.floor(X[:, 2]) % 2 + 0.5 * rng.normal(size=n_rows)
    s3fs.S3FileSystem().call_s3("create_bucket", Bucket=BUCKET.removeprefix("s3://"))
    for name, values in (("X", X.astype(np.float32)), ("y", y)):
        chunks = (CHUNK_ROWS, *values.shape[1:])
        zarr.create_array(f"{BUCKET}/{name}.zarr", data=values, chunks=chunks)


def traffic() -> int:
    counters = psutil.net_io_counters(pernic=True)["eth0"]
    return counters.bytes_sent + counters.bytes_recv


def tasks_done(dask_scheduler: Any) -> int:
    prefix = dask_scheduler.task_prefixes.get("streamrff-fit")
    return prefix.state_counts["memory"] if prefix is not None else 0


def announce(stage: str, pause: bool) -> None:
    print(f"stage: {stage}", file=sys.stderr, flush=True)
    time.sleep(2 * pause)  # a fault that is meant for this stage begins meanwhile


def fit_save_predict(client: Client, options: argparse.Namespace) -> None:
    X, y = sr.open(f"{BUCKET}/X.zarr"), sr.open(f"{BUCKET}/y.zarr")
    models = {
        "ridge": sr.KernelRidge(n_features=512, random_state=0),
        "pca": sr.KernelPCA(3, n_features=256, random_state=0),
        "kmeans": sr.CompressiveKMeans(10, random_state=0),
    }
    checkpoint = f"{BUCKET}/{options.name}/run.ckpt" if options.checkpoint else None
    tasks, sent, began = client.run_on_scheduler(tasks_done), traffic(), time.monotonic()
    sr.fit_together(list(models.values()), X, y, checkpoint=checkpoint)
    facts = {"seconds": time.monotonic() - began, "client MB": (traffic() - sent) / 1e6}
    facts["tasks"] = client.run_on_scheduler(tasks_done) - tasks
    facts["rows"] = [int(model.n_samples_seen_) for model in models.values()]

    if "cells" not in (diagnosis := models["ridge"].diagnose()):
        raise RuntimeError(f"The ridge model has no cells, so the run shows little: {diagnosis}")

    announce("save", options.pause)
    for name, model in models.items():
        model.save(f"{BUCKET}/{options.name}/{name}.zarr")
    ridge, pca, kmeans = (sr.load(f"{BUCKET}/{options.name}/{name}.zarr") for name in models)

    client.wait_for_workers(WORKERS, timeout=300)  # one that was cut off takes part again
    announce("predict", options.pause)
    rows = X[: 12 * CHUNK_ROWS]
    lazy = {"ridge": ridge.predict(rows), "pca": pca.transform(rows)}
    lazy["kmeans"] = kmeans.transform(rows)
    np.savez(f"{options.name}.npz", **dask.compute({k: v[::50] for k, v in lazy.items()})[0])
    Path(f"{options.name}.json").write_text(json.dumps(facts))


def fit_own_files() -> None:
    """Prints how each fit on a path of this host ends."""
    import dask.array as da

    X = np.random.default_rng(0).normal(size=(1_200_000, 2))
    zarr.create_array("own.zarr", data=X, chunks=(100_000, 2))
    np.save("own.npy", X)
    table = pd.DataFrame(X, columns=["a", "b"])
    table.to_parquet("own.parquet")
    table[:50_000].to_csv("own.csv", index=False)
    inputs = {name: name for name in ("own.zarr", "own.npy", "own.parquet", "own.csv")}
    outcomes = {}
    for name, rows in (inputs | {"a Dask graph": 2 * da.from_zarr("own.zarr")}).items():
        try:
            outcomes[name] = repr(sr.KernelPCA(2, n_features=64).fit(rows))
        except OSError as error:
            outcomes[name] = str(error)
    Path("own.json").write_text(json.dumps(outcomes))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name")
    parser.add_argument("--write", type=int, metavar="ROWS")
    parser.add_argument("--own-files", action="store_true")
    parser.add_argument("--checkpoint", action="store_true")
    parser.add_argument("--pause", action="store_true")
    parser.add_argument("--waves", default="1s", help="the longest that a wave may take")
    options = parser.parse_args()
    if options.write:
        return write_data(options.write)
    # The sample is capped, so that most rows are only seen in the pass.
    config = {"progress": True, "sample-rows": 2**15, "checkpoint-interval": options.waves}
    with Client() as client, dask.config.set(streamrff=config):
        client.wait_for_workers(WORKERS, timeout=300)
        return fit_own_files() if options.own_files else fit_save_predict(client, options)


if __name__ == "__main__":
    main()
