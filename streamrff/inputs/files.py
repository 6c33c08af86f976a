"""Finding the files that a path, a directory or a glob stands for, and telling their format."""

import glob
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import fsspec

from streamrff.store import Path, locate

_ZARR_MARKERS = ("zarr.json", ".zarray", ".zgroup")
_MAGIC = {
    b"PAR1": "parquet",
    b"\x93NUMPY": "npy",
    b"\x89HDF": "netcdf",
    b"CDF\x01": "netcdf",
    b"CDF\x02": "netcdf",
    b"CDF\x05": "netcdf",
}
_COMPRESSION = {b"\x1f\x8b": "gzip", b"BZh9": "bz2", b"\xfd7zXZ": "xz", b"PK\x03\x04": "zip"}
_DATA_NAME = re.compile(
    r"\.(parquet|parq|pq|npy|zarr|nc4?|cdf|h5|hdf5?|he5|(csv|tsv)(\.(gz|bz2|xz|zip))?)$", re.I
)
_UNREADABLE_NAME = re.compile(r"\.(xls[xmb]?|ods|npz|json|jsonl|feather|arrow|pkl|pickle)$", re.I)


@dataclass(frozen=True)
class File:
    fs: Any
    path: str
    below: str = ""  # the end of the path, under the folder that the user named

    @classmethod
    def at(cls, path: Path, storage_options: dict[str, Any] | None = None) -> "File":
        fs, inner = locate(path, storage_options)
        return cls(fs, inner.rstrip("/") or "/")

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]

    @property
    def is_local(self) -> bool:
        return getattr(self.fs, "local_file", False)

    def child(self, name: str) -> "File":
        return File(self.fs, f"{self.path}/{name}")

    def open(self, compression: str | None = None) -> Any:
        return fsspec.core.OpenFile(self.fs, self.path, "rb", compression=compression)

    def read(self, start: int, stop: int) -> bytes:
        return self.fs.cat_file(self.path, start=start, end=stop)

    def size(self) -> int:
        return self.fs.size(self.path)

    def stamp(self) -> list[Any]:
        """Differs once the file has been written again."""
        if getattr(self.fs, "asynchronous", False):  # as Zarr holds it
            options = self.fs.storage_options | {"asynchronous": False}
            return File(type(self.fs)(*self.fs.storage_args, **options), self.path).stamp()
        self.fs.invalidate_cache(self.path)
        info = self.fs.info(self.path)
        marks = ("size", "mtime", "ETag", "etag", "LastModified", "updated", "created")
        return [self.path, *(str(info.get(mark)) for mark in marks)]

    def compression(self) -> str | None:
        head = self.read(0, 8) if self.size() else b""
        return next((name for magic, name in _COMPRESSION.items() if head.startswith(magic)), None)


def is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def find_files(
    paths: Path | Sequence[Path], storage_options: dict[str, Any] | None = None
) -> tuple[str, list[File]]:
    """The format (zarr, npy, netcdf, parquet or csv) and the files, in natural order of name."""
    given = [paths] if isinstance(paths, str | os.PathLike) else paths
    files = [file for path in given for file in _expand(path, storage_options)]
    by_ending = {file.name.rpartition(".")[2].lower(): file for file in reversed(files)}
    formats = {_format_of(file): file for file in by_ending.values()}
    if len(formats) > 1:
        examples = " and ".join(file.name for file in formats.values())
        raise ValueError(
            f"{paths} mixes formats: {examples}. Choose one with a glob, like '*.csv'."
        )
    return next(iter(formats)), files


def _expand(path: Path, storage_options: dict[str, Any] | None) -> list[File]:
    top = File.at(path, storage_options)
    fs = top.fs
    fs.invalidate_cache()
    if fs.exists(top.path):
        found = [top.path]
    elif not (found := fs.glob(top.path) if glob.has_magic(top.path) else []):
        raise FileNotFoundError(f"There is no file or directory at {os.fspath(path)}.")
    else:
        found = [name for name in found if not _is_hidden(name)]
    files = [file for name in sorted(found, key=_natural) for file in _inside(File(fs, name))]
    if not files:
        raise ValueError(
            f"{os.fspath(path)} holds no data. Give Zarr, NetCDF, HDF5, .npy, Parquet or CSV files."
        )
    named = re.split(r"[*?[]", top.path)[0] if found != [top.path] else f"{top.path}/"
    folder = named[: named.rfind("/") + 1]
    return [File(fs, f.path, f.path[len(folder) :]) for f in files]


def _inside(file: File, *, named: bool = True) -> list[File]:
    if not file.fs.isdir(file.path):
        return [file] if file.size() and (named or _DATA_NAME.search(file.name)) else []
    if _is_zarr(file):
        return [file]
    names = [name.rstrip("/") for name in file.fs.ls(file.path, detail=False)]
    names = sorted((n for n in names if n != file.path and not _is_hidden(n)), key=_natural)
    children = [File(file.fs, name) for name in names]
    # Hive and Impala write Parquet files with no ending.
    return [found for c in children for found in _inside(c, named=_is_bare_parquet(c))]


def _is_bare_parquet(file: File) -> bool:
    return "." not in file.name and file.fs.isfile(file.path) and file.read(0, 4) == b"PAR1"


def _is_hidden(path: str) -> bool:
    return path.rpartition("/")[2].startswith((".", "_"))


def _is_zarr(file: File) -> bool:
    return any(file.fs.exists(file.child(marker).path) for marker in _ZARR_MARKERS)


def _format_of(file: File) -> str:
    if file.fs.isdir(file.path):
        return "zarr"
    head = file.read(0, 8)
    if found := next((name for magic, name in _MAGIC.items() if head.startswith(magic)), None):
        return found
    named = _DATA_NAME.search(file.name)
    if named and not named.group(2):
        raise ValueError(f"{file.path} is damaged, or is not the {named.group()} file it is named.")
    if _UNREADABLE_NAME.search(file.name):
        raise ValueError(f"{file.path} is in a format that is not read. Save it as CSV or Parquet.")
    return "csv"


def _natural(path: str) -> list[Any]:
    """Sorts part-2 before part-10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"([0-9]+)", path))]
