"""What a model remembers of the files that it has read, so that none counts twice."""

import contextlib
from typing import Any, NamedTuple

import numpy as np

from streamrff.core.saved import fingerprint
from streamrff.inputs.chunks import chunk_grid, folder_of
from streamrff.inputs.datasets import zarr_node
from streamrff.inputs.files import File

# A Zarr array is known by its shape and by this many chunks, from its first to its last.
_CHUNKS = 8


class Fingerprint(NamedTuple):
    name: str  # under the folder that the user named
    digest: str  # of the contents, so a copy has the same


def fingerprint_of(file: File) -> Fingerprint:
    """Of a file as it was when it was opened, or of a Zarr store."""
    if file.version is not None:
        return Fingerprint(file.below or file.name, file.version.digest)
    node = zarr_node(file)
    arrays = [array for _, array in sorted(node.arrays())] if hasattr(node, "arrays") else [node]
    return Fingerprint(file.below or file.name, fingerprint([*map(_sampled_chunks, arrays)]))


def _sampled_chunks(array: Any) -> list[Any]:
    folder, digests = folder_of(array), []
    assert folder is not None
    diagonal = np.linspace(0, np.maximum(0, np.array(chunk_grid(array)) - 1), _CHUNKS).astype(int)
    for index in dict.fromkeys(map(tuple, diagonal.tolist())):
        with contextlib.suppress(FileNotFoundError):
            digests.append(folder.child(array.metadata.encode_chunk_key(index)).digest())
    return [list(array.shape), digests]
