"""Marks by which a file is known again, found without reading it all."""

import contextlib
import hashlib
import warnings
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from streamrff.core.outages import patient
from streamrff.core.saved import fingerprint
from streamrff.inputs.files import File, stamp_of
from streamrff.inputs.finding import find_files

# A local file is known by its size and by this many pieces, spread from its start to its end.
_PIECES, _PIECE_BYTES = 16, 2**12
_ZARR_METADATA = ("zarr.json", ".zarray", ".zgroup")


def files_at(path: Any, storage_options: dict[str, Any] | None = None) -> Sequence[File]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # opening them tells of any doubt
        return find_files(path, storage_options)[1]


def marks_of(files: Sequence[File]) -> tuple[str, ...]:
    with ThreadPoolExecutor(min(8, len(files))) as pool:
        return tuple(pool.map(_mark, files))


@patient
def _mark(file: File) -> str:
    """The same for a copy, on disk or in an object store. Otherwise only for the file untouched."""
    info = file.fs.info(file.path)
    if info["type"] == "directory":
        for name in _ZARR_METADATA:
            with contextlib.suppress(FileNotFoundError):
                return fingerprint(file.child(name).stamp())
    # Partitions with equal contents differ in the columns that their folders name.
    keys = [folder for folder in file.path.split("/")[:-1] if "=" in folder]
    if not file.is_local or info["type"] != "file":
        return fingerprint([keys, info["ETag"]] if "ETag" in info else stamp_of(file.path, info))
    digest, size = hashlib.sha256(), info["size"]
    with open(file.path, "rb") as stream:
        if size <= 4 * _PIECES * _PIECE_BYTES:
            digest.update(stream.read())
        else:
            for piece in range(_PIECES):
                stream.seek(piece * (size - _PIECE_BYTES) // (_PIECES - 1))
                digest.update(stream.read(_PIECE_BYTES))
    return fingerprint([keys, size, digest.hexdigest()])
