"""Parquet and CSV larger than the workers' memory, beside a bare scan."""

import shutil
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.dataset
import pyarrow.parquet as pq

import streamrff as sr
from benchmarks.harness import Options, Report, measure, scratch, target
from benchmarks.workers import watched_cluster


def table_files(options: Options) -> Report:
    rows = []
    for name, write, size in (("Parquet", _write_parquet, 5e9), ("CSV", _write_csv, 2e9)):
        size /= 1000 if options.quick else 1
        with scratch() as folder:
            write(path := folder / f"table.{name.lower()}", size)
            bare = min(measure(partial(scan, path)).seconds for scan in (_scan, _scan_by_file))
            model = sr.KernelRidge(bandwidth=4.0, alpha=1.0, n_features=256, random_state=0)
            with watched_cluster(2, "1GB") as client:
                fit = measure(partial(model.fit, path, "price")).seconds
                health = client.health()
        row = {"format": name, "GB": size / 1e9, "rows": model.n_samples_seen_}
        rows.append(row | {"pyarrow scan s": bare, "fit s": fit} | health)
    troubles = sum(row["spills"] + row["restarts"] for row in rows)
    return Report(rows, [target("Spills and restarts", troubles, at_most=0)])


def _table(n: int) -> pa.Table:
    rng = np.random.default_rng(0)
    columns = {f"x{i}": rng.normal(size=n) for i in range(14)}
    columns["town"] = np.array(["Ayr", "Bath", "Cork", "Derry"])[rng.integers(4, size=n)]
    columns["price"] = np.sin(columns["x0"]) + 0.1 * rng.normal(size=n)
    return pa.table(columns)


def _write_parquet(path: Path, size: float) -> None:
    path.mkdir()
    pq.write_table(_table(500_000), path / "0.parquet", row_group_size=125_000)
    for index in range(1, int(size // (path / "0.parquet").stat().st_size) + 1):
        shutil.copy(path / "0.parquet", path / f"{index}.parquet")


def _write_csv(path: Path, size: float) -> None:
    header, _, body = (
        _table(100_000).to_pandas().to_csv(index=False, float_format="%.7g").partition("\n")
    )
    with path.open("w") as file:
        file.write(header + "\n")
        for _ in range(int(size // len(body)) + 1):
            file.write(body)


def _scan(path: Path) -> int:
    dataset = pyarrow.dataset.dataset(path, format="parquet" if path.is_dir() else "csv")
    return sum(len(batch) for batch in dataset.to_batches())


def _scan_by_file(path: Path) -> int:
    if not path.is_dir():
        return pyarrow.csv.read_csv(path).num_rows
    with ThreadPoolExecutor() as pool:
        files = map(pq.ParquetFile, path.iterdir())
        return sum(pool.map(lambda f: sum(map(len, f.iter_batches(use_threads=False))), files))
