"""Saved files: a Zarr group with JSON attributes, replaced atomically. Knows no model.

A save writes its arrays into a new subgroup and then swaps the root's ``zarr.json``, the only
file that is ever replaced. The arrays are uncompressed, so they are read back as checksummed
bytes, and no codec named by a file is ever run.
"""

import contextlib
import hashlib
import importlib
import json
import os
import pkgutil
import re
import uuid
from dataclasses import dataclass
from typing import Any

import fsspec
import numpy as np
from fsspec.implementations.local import LocalFileSystem

import streamrff
from streamrff.core.records import UnknownRecordError, flatten, rebuild

FORMAT = 1
Path = str | os.PathLike[str]

_ROOT = "zarr.json"
_LEFTOVER = re.compile(r"(arrays|zarr\.json)-[0-9a-f]{32}")
_MOST_ROOT_BYTES = 2**28


class StoreError(ValueError):
    """A path does not hold, or cannot take, one of our files."""


class ForeignError(StoreError):
    """A path holds something else."""


def locate(path: Path, storage_options: dict[str, Any] | None = None) -> tuple[Any, str]:
    """The file system of a path or URL, and the path within it."""
    try:
        return fsspec.core.url_to_fs(os.fspath(path), **(storage_options or {}))
    except ImportError as error:
        package = "s3fs" if os.fspath(path).startswith("s3") else None
        cure = f"Run: python -m pip install {package}" if package else str(error)
        raise ImportError(f"Opening {path} needs a package that is missing. {cure}") from None


@dataclass(frozen=True)
class Store:
    path: Path
    storage_options: dict[str, Any] | None = None

    def kind(self) -> str | None:
        """What is saved here. None for nothing, or for an unfinished first save."""
        header = self._header(*self._locate())
        return None if header is None else header.get("kind")

    def write(self, kind: str, value: Any) -> None:
        """Save a record. Whenever this stops, the earlier contents or the new ones open whole."""
        content, arrays = flatten(value)
        fs, root = self._locate()
        if self._header(fs, root) is None:
            _commit(fs, root, {"format": FORMAT})  # claims the directory
        group = f"arrays-{uuid.uuid4().hex}"
        try:
            _put(fs, f"{root}/{group}/{_ROOT}", _json({"zarr_format": 3, "node_type": "group"}))
            entries = [_write_array(fs, f"{root}/{group}/{i}", a) for i, a in enumerate(arrays)]
        except BaseException:
            with contextlib.suppress(OSError):
                fs.rm(f"{root}/{group}", recursive=True)
            raise
        header = {"format": FORMAT, "kind": kind, "written_by": streamrff.__version__}
        header |= {"group": group, "arrays": entries, "content": content}
        _commit(fs, root, header | {"sha256": _digest(_json(header))})
        for name in _names(fs, root):
            if _LEFTOVER.fullmatch(name) and name != group:
                with contextlib.suppress(OSError):
                    fs.rm(f"{root}/{name}", recursive=True)

    def read(self) -> tuple[str, Any]:
        """The kind and the record saved here."""
        fs, root = self._locate()
        if not fs.exists(root):
            raise FileNotFoundError(f"There is nothing at {self.path}.")
        header = self._header(fs, root)
        if header is None or header.keys() == {"format"}:
            raise StoreError(f"{self.path} is empty, or its save never finished. Save it again.")
        try:
            if header.pop("sha256") != _digest(_json(header)):
                raise ValueError(f"{_ROOT} has changed")
            if not _LEFTOVER.fullmatch(header["group"]):
                raise ValueError("its arrays are elsewhere")
            folder = f"{root}/{header['group']}"
            arrays = [_read_array(fs, f"{folder}/{i}", e) for i, e in enumerate(header["arrays"])]
            return header["kind"], _rebuild(header["content"], arrays)
        except UnknownRecordError as error:
            raise StoreError(f"{self.path} holds an {error}. Upgrade streamrff.") from None
        except (FileNotFoundError, LookupError, RecursionError, TypeError, ValueError) as error:
            reason = "a file is missing" if isinstance(error, FileNotFoundError) else error
            raise StoreError(
                f"{self.path} is damaged: {reason}. Restore it from a copy, or make it again."
            ) from None

    def _locate(self) -> tuple[Any, str]:
        fs, root = locate(self.path, self.storage_options)
        fs.invalidate_cache()
        return fs, root.rstrip("/")

    def _header(self, fs: Any, root: str) -> dict[str, Any] | None:
        if not fs.exists(root):
            return None
        names = _names(fs, root) if fs.isdir(root) else [root]
        if all(_LEFTOVER.fullmatch(name) and name.startswith(_ROOT) for name in names):
            return None
        header = None
        if _ROOT in names and fs.size(f"{root}/{_ROOT}") <= _MOST_ROOT_BYTES:
            with contextlib.suppress(LookupError, RecursionError, TypeError, ValueError):
                header = json.loads(fs.cat_file(f"{root}/{_ROOT}"))["attributes"]["streamrff"]
        if not (isinstance(header, dict) and isinstance(header.get("format"), int)):
            if any(map(_LEFTOVER.fullmatch, names)):
                raise StoreError(f"{self.path} is damaged: its {_ROOT} is lost or has changed.")
            raise ForeignError(
                f"{self.path} is not a streamrff file, and is left as it is. Use another path."
            )
        if header["format"] > FORMAT:
            raise StoreError(
                f"{self.path} is in format {header['format']}, and this version reads up to "
                f"{FORMAT}. Upgrade streamrff."
            )
        return header


def _rebuild(content: Any, arrays: list[np.ndarray]) -> Any:
    try:
        return rebuild(content, arrays)
    except UnknownRecordError:  # records register on import
        core = importlib.import_module("streamrff.core")
        for module in pkgutil.walk_packages(core.__path__, f"{core.__name__}."):
            importlib.import_module(module.name)
        return rebuild(content, arrays)


def _layout(dtype: np.dtype, shape: list[int]) -> tuple[bytes, str]:
    """The Zarr metadata of an array kept in one chunk, and that chunk's key."""
    plain = np.dtype(np.int64) if dtype.kind in "mM" else dtype
    metadata = {
        "zarr_format": 3,
        "node_type": "array",
        "shape": shape,
        "data_type": plain.name,
        "chunk_grid": {
            "name": "regular",
            "configuration": {"chunk_shape": [n or 1 for n in shape]},
        },
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
        "fill_value": {"b": False, "c": [0.0, 0.0]}.get(plain.kind, 0),
        "codecs": [{"name": "bytes", "configuration": {"endian": "little"}}],
    }
    return _json(metadata), "c" + "/0" * len(shape)


def _write_array(fs: Any, path: str, array: np.ndarray) -> dict[str, Any]:
    dtype = array.dtype.newbyteorder("<")
    data = np.ascontiguousarray(array, dtype).reshape(-1).view(np.uint8).data
    metadata, key = _layout(dtype, list(array.shape))
    _put(fs, f"{path}/{_ROOT}", metadata)
    if array.size:
        _put(fs, f"{path}/{key}", data)
    return {"dtype": dtype.str, "shape": list(array.shape), "sha256": _digest(data)}


def _read_array(fs: Any, path: str, entry: dict[str, Any]) -> np.ndarray:
    dtype, shape = np.dtype(entry["dtype"]), entry["shape"]
    if dtype.kind not in "biufcmM":
        raise ValueError(f"an array has the type {dtype}")
    metadata, key = _layout(dtype, shape)
    data = fs.cat_file(f"{path}/{key}") if all(shape) else b""
    if _digest(data) != entry["sha256"] or fs.cat_file(f"{path}/{_ROOT}") != metadata:
        raise ValueError(f"array {path.rpartition('/')[2]} has changed")
    return np.frombuffer(data, dtype).reshape(shape).copy()


def _commit(fs: Any, root: str, header: dict[str, Any]) -> None:
    data = _json({"zarr_format": 3, "node_type": "group", "attributes": {"streamrff": header}})
    if isinstance(fs, LocalFileSystem):
        draft = f"{root}/{_ROOT}-{uuid.uuid4().hex}"
        _put(fs, draft, data)
        os.replace(draft, f"{root}/{_ROOT}")
    else:  # object stores replace a key atomically
        _put(fs, f"{root}/{_ROOT}", data)


def _put(fs: Any, path: str, data: bytes | memoryview) -> None:
    if not isinstance(fs, LocalFileSystem):
        if not getattr(fs, "async_impl", False):  # object stores have no directories to make
            fs.makedirs(path.rpartition("/")[0], exist_ok=True)
        fs.pipe_file(path, bytes(data))
        return
    os.makedirs(os.path.dirname(path), exist_ok=True)
    with open(path, "wb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())


def _names(fs: Any, root: str) -> list[str]:
    fs.invalidate_cache()
    return [name.rstrip("/").rpartition("/")[2] for name in fs.ls(root, detail=False)]


def _json(value: Any) -> bytes:
    return json.dumps(value, sort_keys=True, allow_nan=False).encode()


def _digest(data: bytes | memoryview) -> str:
    return hashlib.sha256(data).hexdigest()
