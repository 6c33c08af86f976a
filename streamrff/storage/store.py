"""Saved files: a Zarr group with JSON attributes, replaced atomically. Knows no model.

A save writes its arrays into a new subgroup and then swaps the root's ``zarr.json``, the only
file that is ever replaced. A chunk is checked against the header's checksum before it is
decoded, and Blosc is the only codec that a file can have run.

Saves do not wait for each other: the last to swap wins. Each then removes the arrays that it
replaced, and those of writers that have ended. A reader that loses its arrays starts again.
"""

import contextlib
import hashlib
import inspect
import json
import os
import re
from dataclasses import dataclass, field
from typing import Any

import fsspec
import numpy as np
from fsspec.implementations.cached import CachingFileSystem
from fsspec.implementations.local import LocalFileSystem
from numcodecs import Blosc

import streamrff
from streamrff.core.nesting import NestingError, load_json
from streamrff.core.retry import retrying
from streamrff.core.saved import SCHEMAS
from streamrff.core.schema import UnknownRecordError
from streamrff.storage.atomic import (
    METADATA,
    TOKEN,
    held_token,
    is_abandoned,
    require_staged,
    staging,
)
from streamrff.storage.folders import for_each, make_parent, names_in, remove
from streamrff.storage.permissions import Access

FORMAT = 3
Path = str | os.PathLike[str]

_OURS = re.compile(rf"(arrays|saving|zarr\.json)-{TOKEN}")  # the last two are of earlier formats
_PLACE = re.compile(rf"arrays-{TOKEN}/\d+")
_MOST_ROOT_BYTES = 2**28
_BLOSC: dict[str, Any] = {"cname": "zstd", "clevel": 3}
# Larger arrays are sums or rows, which hardly shrink, and would slow a checkpoint down.
_MOST_COMPRESSED_BYTES = 2**24

Entry = dict[str, Any]  # what the header says of an array


class StoreError(ValueError):
    """A path does not hold, or cannot take, one of our files."""


class ForeignError(StoreError):
    """A path holds something else."""


def locate(path: Path, storage_options: dict[str, Any] | None = None) -> tuple[Any, str]:
    """The file system of a path or URL, and the path within it."""
    try:
        url = os.fspath(path)
        return fsspec.core.url_to_fs(url, **_for_chain(url, storage_options or {}))
    except ImportError as error:
        package = "s3fs" if os.fspath(path).startswith("s3") else None
        cure = f"Run: python -m pip install {package}" if package else str(error)
        raise ImportError(f"Opening {path} needs a package that is missing. {cure}") from None


@dataclass(frozen=True)
class Store:
    path: Path
    storage_options: dict[str, Any] | None = None
    private: bool = False  # what is written is for its owner alone
    # The chunks that this object last wrote, and their checksums, by the arrays' contents.
    _written: dict[Any, tuple[str, str]] = field(default_factory=dict, repr=False, compare=False)

    def kind(self) -> str | None:
        """What is saved here. None for nothing, or for an unfinished first save."""
        header = self._header(*self._locate())
        return None if header is None else header.get("kind")

    def save(self, kind: str, value: Any) -> None:
        """``write``, through a short outage of the network."""
        retrying(self.write)(kind, value)

    def write(self, kind: str, value: Any) -> None:
        """Save a record. Whenever this stops, the earlier contents or the new ones open whole.

        The new contents have the permissions of the earlier ones.
        """
        content, arrays = SCHEMAS.flatten(value)
        header = {"format": FORMAT, "kind": kind, "written_by": streamrff.__version__}
        fs, root = self._locate()
        self._header(fs, root)  # refuses what is not ours
        is_local = isinstance(fs, LocalFileSystem)
        access = Access() if self.private else Access.of(fs, root)
        with held_token() as token:
            group = f"{root}/arrays-{token}"
            places = [(f"{group}/{index}", array) for index, array in enumerate(arrays)]
            with staging(fs, group, self.path, private=bool(access)):
                if self.private and is_local:
                    with contextlib.suppress(OSError):  # the folder may be another user's
                        os.chmod(root, 0o700)
                done = for_each(fs, lambda pair: _write_array(fs, self._written, *pair), places)
                entries = [entry for entry, _ in done]
                header |= {"group": f"arrays-{token}", "arrays": entries, "content": content}
                attributes = {"streamrff": header | {"sha256": _digest(_json(header))}}
                data = _json({"zarr_format": 3, "node_type": "group", "attributes": attributes})
                if is_local:
                    _put(fs, f"{group}/header", data)
                    if access:
                        access.grant(group)
                require_staged(fs, group)
                replaced = self._header(fs, root)  # last, so that few saves can come between
            # Outside the staging, since a swap that seems to fail may yet take effect.
            if is_local:
                os.replace(f"{group}/header", f"{root}/{METADATA}")
            else:  # object stores replace a key atomically
                _put(fs, f"{root}/{METADATA}", data)
        self._written.clear()
        self._written.update(item for _, chunk in done for item in chunk.items())
        with contextlib.suppress(Exception):  # the save stands, and the next one sweeps again
            # In this order, since a writer that has ended can no longer swap the header.
            ended = {n for n in names_in(fs, root) if _OURS.fullmatch(n) and is_abandoned(n)}
            for name in (ended | _groups(replaced)) - _groups(self._header(fs, root)):
                remove(fs, f"{root}/{name}")

    def remove(self) -> None:
        fs, root = self._locate()
        self._header(fs, root)  # refuses what is not ours
        for name in filter(_OURS.fullmatch, names_in(fs, root)):
            remove(fs, f"{root}/{name}")
        remove(fs, f"{root}/{METADATA}")
        with contextlib.suppress(OSError):  # it may hold files of the user's
            if isinstance(fs, LocalFileSystem):
                os.rmdir(root)

    def read(self) -> tuple[str, Any]:
        """The kind and the record saved here."""
        return retrying(self._read_latest)()

    def _read_latest(self) -> tuple[str, Any]:
        fs, root = self._locate()
        header = self._header(fs, root)
        if header is None and not fs.exists(root):
            raise FileNotFoundError(f"There is nothing at {self.path}.")
        while True:
            if header is None or header.keys() == {"format"}:
                raise StoreError(
                    f"{self.path} has no header: it is damaged, or its first save is under way or "
                    "never finished. Wait for it, restore it from a copy, or save it again."
                )
            try:
                return self._read(fs, root, header)
            except StoreError:
                tried, header = header, self._header(fs, root)
                if header == tried:
                    raise

    def _read(self, fs: Any, root: str, header: dict[str, Any]) -> tuple[str, Any]:
        from streamrff.storage.upgrades import upgrader  # which loads every method

        try:
            signed = dict(header)
            if signed.pop("sha256") != _digest(_json(signed)):
                raise ValueError(f"{METADATA} has changed")
            places = _places(header)
            if not all(map(_PLACE.fullmatch, places)):
                raise ValueError("its arrays are elsewhere")
            pairs = zip([f"{root}/{place}" for place in places], header["arrays"], strict=True)
            arrays = for_each(fs, lambda pair: _read_array(fs, *pair), pairs)
            upgrade = upgrader(header["format"])
            return header["kind"], SCHEMAS.rebuild(header["content"], arrays, upgrade)
        except UnknownRecordError as error:
            raise StoreError(f"{self.path} holds an {error}. Upgrade streamrff.") from None
        except (FileNotFoundError, LookupError, RuntimeError, TypeError, ValueError) as error:
            reason = "a file is missing" if isinstance(error, FileNotFoundError) else error
            raise StoreError(
                f"{self.path} is damaged: {reason}. Restore it from a copy, or make it again."
            ) from None

    def _locate(self) -> tuple[Any, str]:
        fs, root = locate(self.path, self.storage_options)
        while issubclass(type(fs), CachingFileSystem):  # it would go on serving an old header
            fs = fs.fs
        return fs, root.rstrip("/")

    def _header(self, fs: Any, root: str) -> dict[str, Any] | None:
        if (header := _read_header(fs, root)) is None:
            names = names_in(fs, root)
            if all(map(_OURS.fullmatch, names)) and (names or not fs.isfile(root)):
                return None
            if (header := _read_header(fs, root)) is None:  # a first save may just have finished
                if any(map(_OURS.fullmatch, names)):
                    raise StoreError(f"{self.path} is damaged: its {METADATA} has changed.")
                raise ForeignError(
                    f"{self.path} is not a streamrff file, and is left as it is. Use another path."
                )
        if header["format"] > FORMAT:
            raise StoreError(
                f"{self.path} is in format {header['format']}, and this version reads up to "
                f"{FORMAT}. Upgrade streamrff."
            )
        return header


def _for_chain(url: str, options: dict[str, Any]) -> dict[str, Any]:
    """fsspec gives loose options to a chain's first link, but credentials are for its last."""
    links = [link.partition("://")[0] for link in url.split("::")]
    if len(links) == 1 or "://" not in url.rpartition("::")[2] or links[-1] in options:
        return options
    first = {*links, *inspect.signature(CachingFileSystem.__init__).parameters}
    loose = {key: value for key, value in options.items() if key not in first}
    return {key: value for key, value in options.items() if key in first} | {links[-1]: loose}


def _read_header(fs: Any, root: str) -> dict[str, Any] | None:
    fs.invalidate_cache()
    absent = (FileNotFoundError, IsADirectoryError, NotADirectoryError)
    try:
        if fs.size(path := f"{root}/{METADATA}") > _MOST_ROOT_BYTES:
            return None
        header = load_json(fs.cat_file(path), path)["attributes"]["streamrff"]
        return header if isinstance(header["format"], int) else None
    except NestingError as error:
        raise StoreError(str(error)) from None
    except (*absent, LookupError, TypeError, ValueError):
        return None


def _places(header: dict[str, Any]) -> list[str]:
    """The path of each array. In a checkpoint of format 2, one may be ``at`` an earlier save's."""
    entries = enumerate(header.get("arrays", ()))
    return [entry.get("at", f"{header['group']}/{index}") for index, entry in entries]


def _groups(header: dict[str, Any] | None) -> set[str]:
    places = [header.get("group", ""), *_places(header)] if header else []
    return set(filter(_OURS.fullmatch, (place.partition("/")[0] for place in places)))


def _layout(entry: Entry) -> tuple[bytes, str]:
    """The Zarr metadata of an array kept in one chunk, and that chunk's key."""
    dtype, shape = np.dtype(entry["dtype"]), entry["shape"]
    plain = np.dtype(np.int64) if dtype.kind in "mM" else dtype
    separator = "." if "blosc" in entry else "/"  # formats 1 and 2 have no such key
    codecs = [{"name": "bytes", "configuration": {"endian": "little"}}]
    if entry.get("blosc"):
        shuffle = {"shuffle": "shuffle", "typesize": dtype.itemsize, "blocksize": 0}
        codecs.append({"name": "blosc", "configuration": _BLOSC | shuffle})
    grid = {"name": "regular", "configuration": {"chunk_shape": [n or 1 for n in shape]}}
    metadata = {
        "zarr_format": 3,
        "node_type": "array",
        "shape": shape,
        "data_type": plain.name,
        "chunk_grid": grid,
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": separator}},
        "fill_value": {"b": False, "c": [0.0, 0.0]}.get(plain.kind, 0),
        "codecs": codecs,
    }
    return _json(metadata), "c" + f"{separator}0" * len(shape)


def _write_array(fs: Any, written: Any, path: str, array: np.ndarray) -> tuple[Entry, Any]:
    """Its entry, and its part of the next ``written``, whose chunks are only linked or copied."""
    dtype = array.dtype.newbyteorder("<")
    values = np.ascontiguousarray(array, dtype).reshape(-1)
    entry: Entry = {"dtype": dtype.str, "shape": list(array.shape)}
    entry["blosc"] = 0 < array.nbytes <= _MOST_COMPRESSED_BYTES
    (metadata, key), data = _layout(entry), values.view(np.uint8).data
    _put(fs, f"{path}/{METADATA}", metadata)
    contents, chunk = (dtype.str, checksum := _digest(data)), f"{path}/{key}"
    try:
        earlier, its_checksum = written[contents]
        (os.link if isinstance(fs, LocalFileSystem) else fs.cp_file)(earlier, chunk)
        checksum = its_checksum
    except (KeyError, OSError):  # it is new, or another save has removed it
        if entry["blosc"]:
            checksum = _digest(data := Blosc(**_BLOSC).encode(values))
        if array.size:
            _put(fs, chunk, data)
    return entry | {"sha256": checksum}, {contents: (chunk, checksum)} if array.size else {}


def _read_array(fs: Any, path: str, entry: Entry) -> np.ndarray:
    dtype, shape = np.dtype(entry["dtype"]), entry["shape"]
    if dtype.kind not in "biufcmM":
        raise ValueError(f"an array has the type {dtype}")
    metadata, key = _layout(entry)
    data = fs.cat_file(f"{path}/{key}") if all(shape) else b""
    if _digest(data) != entry["sha256"] or fs.cat_file(f"{path}/{METADATA}") != metadata:
        raise ValueError(f"array {path.rpartition('/')[2]} has changed")
    if entry.get("blosc"):
        # Bytes 4 to 16 of Blosc's header hold the sizes of the whole, a block and the chunk.
        whole, _, stored = np.frombuffer(data[4:16], "<u4").tolist()
        if whole > _MOST_COMPRESSED_BYTES or stored != len(data):
            raise ValueError("a chunk has the wrong size")
        data = Blosc().decode(data)
    return np.frombuffer(data, dtype).reshape(shape).copy()


def _put(fs: Any, path: str, data: bytes | memoryview) -> None:
    make_parent(fs, path)
    if not isinstance(fs, LocalFileSystem):
        fs.pipe_file(path, bytes(data))
        return
    with open(path, "wb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())


def _json(value: Any) -> bytes:
    return json.dumps(value, sort_keys=True, allow_nan=False).encode()


def _digest(data: bytes | memoryview) -> str:
    return hashlib.sha256(data).hexdigest()
