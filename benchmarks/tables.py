"""Parquet and CSV larger than the workers' memory."""

import shutil
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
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


def _read(path: Path) -> None:
    from streamrff.core.statistics.raw import Pick
    from streamrff.engine.reduce import reduce_rows
    from streamrff.engine.rows import as_rows

    reduce_rows(as_rows(path), Pick(np.empty(0, np.uint64), 0))


@benchmark
def table_files(quick: bool) -> Report:
    import streamrff as sr
    from benchmarks.clusters import watched_cluster

    rows, findings = [], []
    for name, write, size in (("Parquet", _write_parquet, 5e9), ("CSV", _write_csv, 2e9)):
        size /= 50 if quick else 1
        with scratch() as folder:
            path = folder / f"table.{name.lower()}"
            write(path, size)
            bare = min(
                measure(lambda s=scan, p=path: s(p), repeats=2).seconds
                for scan in (_scan, _scan_by_file)
            )
            read = measure(partial(_read, path), repeats=2).seconds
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


def _shapes(folder: Path, copies: int) -> Iterator[tuple[str, Path]]:
    """Tables that take different ways through the readers."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    rng, table = np.random.default_rng(1), _table(100_000)
    frame, n = table.to_pandas(), len(table)
    times = np.datetime64("2020-01-01T00:00:00") + rng.integers(10**8, size=n)
    words = np.where(rng.random(n) < 0.01, "Unknown", frame.x0.round(2).astype(str))
    for name, shaped in {
        "CSV of decimals": frame,
        "CSV of whole numbers": (frame.drop(columns="town") * 1000).astype(int),
        "CSV with quoted text": frame.assign(town=frame.town + ", UK"),
        "CSV with times": frame.assign(time=times),
        "CSV with words among numbers": frame.assign(x0=words),
    }.items():
        header, _, body = shaped.to_csv(index=False, float_format="%.7g").partition("\n")
        (path := folder / "table.csv").write_text(header + "\n" + body * copies)
        yield name, path
    (path := folder / "table.parquet").mkdir()
    for index in range(copies):
        pq.write_table(pa.concat_tables([table] * 5), path / f"{index}.parquet", 125_000)
    yield "Parquet", path


def _processor_seconds(function: Callable[[], Any]) -> float:
    times = []
    for _ in range(3):
        start = time.process_time()
        function()
        times.append(time.process_time() - start)
    return min(times)


@benchmark
def table_reading(quick: bool) -> Report:
    rows, findings = [], []
    with scratch() as folder:
        for name, path in _shapes(folder, 4 if quick else 24):
            bare = min(_processor_seconds(partial(scan, path)) for scan in (_scan, _scan_by_file))
            read = _processor_seconds(partial(_read, path))
            rows.append({"table": name, "pyarrow scan CPU s": bare, "our read CPU s": read})
            findings.append(target(f"{name}, over a bare scan", read / bare, at_most=1.3))
    return Report(
        "The cost of reading a table",
        "Processor time, which other work on the machine disturbs less than the clock. Each table "
        "has about sixteen columns. Our read detects the layout, checks the quotes, decodes every "
        "column and hands every row to a statistic.",
        rows,
        findings,
    )
