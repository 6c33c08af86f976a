"""Saved files: a Zarr group with JSON attributes, replaced atomically. Knows no model.

A save writes its arrays into a new subgroup and then swaps the root's ``zarr.json``, the only
file that is ever replaced. The arrays are uncompressed, so they are read back as checksummed
bytes, and no codec named by a file is ever run.

Saves do not wait for each other: the last to swap wins. Each holds a lease meanwhile, and old
arrays are swept only when no lease is live. A reader whose arrays were swept starts again.
"""

import contextlib
import hashlib
import inspect
import json
import os
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import fsspec
import numpy as np
from fsspec.implementations.cached import CachingFileSystem
from fsspec.implementations.local import LocalFileSystem

import streamrff
from streamrff.core.nesting import NestingError, load_json
from streamrff.core.retry import retrying
from streamrff.core.saved import SCHEMAS
from streamrff.core.schema import UnknownRecordError
from streamrff.storage.leases import (
    TOKEN,
    Access,
    Lease,
    for_each,
    is_live,
    make_parent,
    make_private_folder,
    names_in,
    remove,
    writing,
)

FORMAT = 3
Path = str | os.PathLike[str]

_ROOT = "zarr.json"
_OURS = re.compile(rf"(arrays|saving|zarr\.json)-{TOKEN}")
_PLACE = re.compile(rf"arrays-{TOKEN}/\d+")
_LEASE = "saving-"
# A reader starts again at most this often, each time because a save has finished.
_MOST_READS = 1000
_MOST_ROOT_BYTES = 2**28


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
    # Where the arrays are that this object last wrote or read, by their contents.
    _known: dict[bytes, str] = field(default_factory=dict, init=False, repr=False, compare=False)

    def kind(self) -> str | None:
        """What is saved here. None for nothing, or for an unfinished first save."""
        header = self._header(*self._locate())
        return None if header is None else header.get("kind")

    def save(self, kind: str, value: Any) -> None:
        """``write``, through a short outage of the network."""
        retrying(self.write)(kind, value)

    def write(self, kind: str, value: Any) -> None:
        """Save a record. Whenever this stops, the earlier contents or the new ones open whole.

        An array that this object last wrote or read, and that is still here, stays where it is.
        The new contents have the permissions of the earlier ones.
        """
        content, arrays = SCHEMAS.flatten(value)
        header = {"format": FORMAT, "kind": kind, "written_by": streamrff.__version__}
        fs, root = self._locate()
        self._header(fs, root)  # refuses what is not ours
        access = Access() if self.private else Access.of(fs, root)
        with writing(self.path, root), Lease(fs, f"{root}/{_LEASE}") as lease:
            group, swapping = f"arrays-{lease.token}", False
            try:
                if self.private and isinstance(fs, LocalFileSystem):
                    with contextlib.suppress(OSError):  # the folder may be another user's
                        os.chmod(root, 0o700)
                if access:
                    make_private_folder(fs, f"{root}/{group}")
                # Read under the lease, so that nothing in it can be swept.
                earlier = set(_places(self._header(fs, root))) if self._known else set()
                kept = {key: place for key, place in self._known.items() if place in earlier}
                entries = _write_arrays(fs, root, group, arrays, kept)
                header |= {"group": group, "arrays": entries, "content": content}
                lease.confirm()
                swapping = True
                _commit(fs, root, header | {"sha256": _digest(_json(header))}, access)
            except BaseException as error:
                # A request that failed or was interrupted may yet take effect.
                if not swapping or (isinstance(fs, LocalFileSystem) and isinstance(error, OSError)):
                    with contextlib.suppress(Exception):
                        remove(fs, f"{root}/{group}")
                        lease.release()
                raise
            lease.release()
        self._remember(header)
        with contextlib.suppress(Exception):  # the save stands, and the next one sweeps again
            self._sweep(fs, root, earlier)

    def remove(self) -> None:
        fs, root = self._locate()
        self._header(fs, root)  # refuses what is not ours
        for name in filter(_OURS.fullmatch, names_in(fs, root)):
            remove(fs, f"{root}/{name}")
        remove(fs, f"{root}/{_ROOT}")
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
        for _ in range(_MOST_READS):
            if header is None or header.keys() == {"format"}:
                raise StoreError(
                    f"{self.path} is empty: its first save is under way, or never finished. "
                    "Wait for it, or save it again."
                )
            try:
                return self._read(fs, root, header)
            except StoreError:
                tried, header = header, self._header(fs, root)
                if header == tried:
                    raise
        raise StoreError(f"{self.path} is replaced faster than it can be read. Save it less often.")

    def _read(self, fs: Any, root: str, header: dict[str, Any]) -> tuple[str, Any]:
        from streamrff.storage.upgrades import upgrader  # which loads every method

        try:
            signed = dict(header)
            if signed.pop("sha256") != _digest(_json(signed)):
                raise ValueError(f"{_ROOT} has changed")
            places = _places(header)
            if not all(map(_PLACE.fullmatch, places)):
                raise ValueError("its arrays are elsewhere")
            pairs = zip([f"{root}/{place}" for place in places], header["arrays"], strict=True)
            arrays = for_each(fs, lambda pair: _read_array(fs, *pair), pairs)
            self._remember(header)
            upgrade = upgrader(header["format"])
            return header["kind"], SCHEMAS.rebuild(header["content"], arrays, upgrade)
        except UnknownRecordError as error:
            raise StoreError(f"{self.path} holds an {error}. Upgrade streamrff.") from None
        except (FileNotFoundError, LookupError, RecursionError, TypeError, ValueError) as error:
            reason = "a file is missing" if isinstance(error, FileNotFoundError) else error
            raise StoreError(
                f"{self.path} is damaged: {reason}. Restore it from a copy, or make it again."
            ) from None

    def _remember(self, header: dict[str, Any]) -> None:
        self._known.clear()
        self._known.update(zip(map(_contents, header["arrays"]), _places(header), strict=True))

    def _sweep(self, fs: Any, root: str, earlier: Iterable[str]) -> None:
        """Remove what no save can refer to again.

        If at some moment no save is under way, every later header names only new arrays and those
        of that moment's header. The order of the four looks below finds such a moment.
        """
        header, names = self._header(fs, root), names_in(fs, root)
        leases = [name for name in names_in(fs, root) if name.startswith(_LEASE)]
        if any(_OURS.fullmatch(name) and is_live(fs, f"{root}/{name}") for name in leases):
            return
        if header is None or header != self._header(fs, root):
            return
        places = set(_places(header))
        groups = {header["group"], *(place.partition("/")[0] for place in places)}
        stale = [name for name in names if _OURS.fullmatch(name) and name not in groups]
        stale += [p for p in earlier if p not in places and p.partition("/")[0] in groups]
        # Leases go first, so that a writer wrongly taken for dead finds out.
        for name in sorted(stale, key=lambda name: not name.startswith(_LEASE)):
            if _OURS.fullmatch(name) or _PLACE.fullmatch(name):
                with contextlib.suppress(OSError):
                    remove(fs, f"{root}/{name}")

    def _locate(self) -> tuple[Any, str]:
        fs, root = locate(self.path, self.storage_options)
        while issubclass(type(fs), CachingFileSystem):  # it would go on serving an old header
            fs = fs.fs
        return fs, root.rstrip("/")

    def _header(self, fs: Any, root: str) -> dict[str, Any] | None:
        if (header := _read_header(fs, root)) is None:
            names = names_in(fs, root)
            # Arrays with no lease and no header are not a first save, but what is left of a file.
            begun = any(name.startswith(_LEASE) for name in names)
            unfinished = all(
                _OURS.fullmatch(name) and (begun or name.startswith(_ROOT)) for name in names
            )
            if unfinished and (names or not fs.isfile(root)):
                return None
            if (header := _read_header(fs, root)) is None:  # a first save may just have finished
                if any(map(_OURS.fullmatch, names)):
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
        if fs.size(path := f"{root}/{_ROOT}") > _MOST_ROOT_BYTES:
            return None
        header = load_json(fs.cat_file(path), path)["attributes"]["streamrff"]
        return header if isinstance(header["format"], int) else None
    except NestingError as error:
        raise StoreError(str(error)) from None
    except (*absent, LookupError, TypeError, ValueError):
        return None


def _places(header: dict[str, Any] | None) -> list[str]:
    """The path of each array. One that an earlier save wrote says where it is."""
    if header is None:
        return []
    entries = enumerate(header.get("arrays", ()))
    return [entry["at"] if "at" in entry else f"{header['group']}/{i}" for i, entry in entries]


def _contents(entry: dict[str, Any]) -> bytes:
    return _json([entry["dtype"], entry["shape"], entry["sha256"]])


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


def _write_arrays(
    fs: Any, root: str, group: str, arrays: list[np.ndarray], kept: dict[bytes, str]
) -> list[dict[str, Any]]:
    _put(fs, f"{root}/{group}/{_ROOT}", _json({"zarr_format": 3, "node_type": "group"}))

    def write(index: int) -> dict[str, Any]:
        array = arrays[index]
        dtype = array.dtype.newbyteorder("<")
        data = np.ascontiguousarray(array, dtype).reshape(-1).view(np.uint8).data
        entry = {"dtype": dtype.str, "shape": list(array.shape), "sha256": _digest(data)}
        if place := kept.get(_contents(entry)):
            return entry | {"at": place}
        metadata, key = _layout(dtype, list(array.shape))
        _put(fs, f"{root}/{group}/{index}/{_ROOT}", metadata)
        if array.size:
            _put(fs, f"{root}/{group}/{index}/{key}", data)
        return entry

    return for_each(fs, write, range(len(arrays)))


def _read_array(fs: Any, path: str, entry: dict[str, Any]) -> np.ndarray:
    dtype, shape = np.dtype(entry["dtype"]), entry["shape"]
    if dtype.kind not in "biufcmM":
        raise ValueError(f"an array has the type {dtype}")
    metadata, key = _layout(dtype, shape)
    data = fs.cat_file(f"{path}/{key}") if all(shape) else b""
    if _digest(data) != entry["sha256"] or fs.cat_file(f"{path}/{_ROOT}") != metadata:
        raise ValueError(f"array {path.rpartition('/')[2]} has changed")
    return np.frombuffer(data, dtype).reshape(shape).copy()


def _commit(fs: Any, root: str, header: dict[str, Any], access: Access | None) -> None:
    data = _json({"zarr_format": 3, "node_type": "group", "attributes": {"streamrff": header}})
    if isinstance(fs, LocalFileSystem):
        _put(fs, draft := f"{root}/{header['group']}/header", data)
        if access:
            access.grant(f"{root}/{header['group']}")
        os.replace(draft, f"{root}/{_ROOT}")
    else:  # object stores replace a key atomically
        _put(fs, f"{root}/{_ROOT}", data)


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
