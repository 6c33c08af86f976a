"""What a model remembers of the files that it has read, so that none counts twice."""

import contextlib
from typing import Any, NamedTuple

import numpy as np

from streamrff.core.saved import fingerprint
from streamrff.inputs.arrays.chunks import chunk_grid, folder_of, zarr_node
from streamrff.inputs.files import File

# A Zarr array is known by its shape and by this many chunks, from its first to its last.
_CHUNKS = 8


class Fingerprint(NamedTuple):
    name: str  # under the folder that the user named
    digest: str  # of the contents, so a copy has the same
    # What tells a later version that has only grown: a file's size, or a store's first chunks.
    beginning: int | str | None = None


def fingerprint_of(file: File) -> Fingerprint:
    """Of a file as it was when it was opened, or of a Zarr store."""
    if file.version is not None:
        return Fingerprint(file.below or file.name, file.version.digest, file.version.size)
    node = zarr_node(file)
    arrays = [array for _, array in sorted(node.arrays())] if hasattr(node, "arrays") else [node]
    sampled = [*map(_sampled_chunks, arrays)]
    # An array of one chunk, such as a coordinate, is written again whole as it grows.
    firsts = [digests[0] for _, digests in sampled if len(digests) > 1]
    beginning = fingerprint(firsts) if firsts else None
    return Fingerprint(file.below or file.name, fingerprint(sampled), beginning)


def has_grown(file: File, now: Fingerprint, then: Fingerprint) -> bool:
    """Whether a file is an earlier one with more rows at its end."""
    if now.digest == then.digest or not (now.beginning and then.beginning):
        return False
    if isinstance(now.beginning, str) or isinstance(then.beginning, str):
        return now.beginning == then.beginning
    return now.beginning > then.beginning and file.digest({"size": then.beginning}) == then.digest


def _sampled_chunks(array: Any) -> list[Any]:
    folder, digests = folder_of(array), []
    assert folder is not None
    diagonal = np.linspace(0, np.maximum(0, np.array(chunk_grid(array)) - 1), _CHUNKS).astype(int)
    for index in dict.fromkeys(map(tuple, diagonal.tolist())):
        with contextlib.suppress(FileNotFoundError):
            digests.append(folder.child(array.metadata.encode_chunk_key(index)).digest())
    return [list(array.shape), digests]
