"""Parquet and CSV larger than the workers' memory."""

import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness import Report, benchmark, measure, scratch, target


def _table(n: int) -> Any:
    import pyarrow as pa

    rng = np.random.default_rng(0)
    columns: dict[str, Any] = {f"x{i}": rng.normal(size=n) for i in range(14)}
    columns["town"] = np.array(["Ayr", "Bath", "Cork", "Derry"])[rng.integers(4, size=n)]
    columns["price"] = np.sin(columns["x0"]) + 0.1 * rng.normal(size=n)
    return pa.table(columns)


def _write_parquet(path: Path, size: float) -> None:
    import pyarrow.parquet as pq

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

    import pyarrow.dataset

    dataset = pyarrow.dataset.dataset(path, format="parquet" if path.is_dir() else "csv")
    return sum(len(batch) for batch in dataset.to_batches())


def _scan_by_file(path: Path) -> int:
    import pyarrow.csv
    import pyarrow.parquet as pq

    if not path.is_dir():
        return pyarrow.csv.read_csv(path).num_rows
    with ThreadPoolExecutor() as pool:
        files = map(pq.ParquetFile, path.iterdir())
        return sum(pool.map(lambda f: sum(map(len, f.iter_batches(use_threads=False))), files))


@benchmark
def table_files(quick: bool) -> Report:
    import streamrff as sr
    from benchmarks.clusters import watched_cluster
    from streamrff.core.statistics.raw import Pick
    from streamrff.engine.reduce import reduce_rows
    from streamrff.engine.rows import as_rows

    rows, findings = [], []
    nothing = Pick(np.empty(0, np.uint64), 0)
    for name, write, size in (("Parquet", _write_parquet, 5e9), ("CSV", _write_csv, 2e9)):
        size /= 50 if quick else 1
        with scratch() as folder:
            path = folder / f"table.{name.lower()}"
            write(path, size)
            bare = min(
                measure(lambda s=scan, p=path: s(p), repeats=2).seconds
                for scan in (_scan, _scan_by_file)
            )
            read = measure(lambda p=path: reduce_rows(as_rows(p), nothing), repeats=2).seconds
            model = sr.KernelRidge(bandwidth=4.0, alpha=1.0, n_features=256, random_state=0)
            with watched_cluster(2, "1GB") as client:
                fit = measure(lambda m=model, p=path: m.fit(p, "price")).seconds
                health = client.health()
        row = {"format": name, "GB": size / 1e9, "rows": model.n_samples_seen_}
        rows.append(row | {"pyarrow scan s": bare, "our read s": read, "fit s": fit} | health)
        findings.append(target(f"Reading {name} over a bare scan", read / bare, at_most=1.3))
    return Report(
        "Parquet and CSV",
        "Fifteen numeric columns and one of text. The scan is the quicker of two pyarrow routes on "
        "all cores. Our read opens the files and hands every row to a statistic, on threads. The "
        "fit is ridge at 256 features, pilot included, on two 1 GB workers.",
        rows,
        findings,
    )
