"""An output is written as a hidden draft beside its place, and takes that place in one step."""

import contextlib
import itertools
import json
import os
import random
import re
import shutil
import time
from collections.abc import Iterator
from typing import Any

from fsspec.implementations.local import LocalFileSystem

from streamrff.core.nesting import load_json
from streamrff.inputs.files import File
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

_HIDDEN = re.compile(rf"(\..*-streamrff-)(draft|lease|move)-({TOKEN})", re.DOTALL)
_METADATA = "zarr.json"
# Zarr 3 names an array's chunks in one of two ways: c/0/0 or c.0.0.
_CHUNK = re.compile(r"(.*/)?c([./]\d+)*")


@contextlib.contextmanager
def drafted(target: File) -> Iterator[File]:
    """Where to write a file or a Zarr node. If the block succeeds, it replaces ``target``, and
    takes its permissions. Until then nobody else can read it.
    """
    fs, prefix = target.fs, _prefix(target)
    with writing(target.path, prefix), Lease(fs, f"{prefix}lease-") as lease:
        folder = File(fs, f"{prefix}draft-{lease.token}")
        try:
            make_private_folder(fs, folder.path)
            make_parent(fs, (draft := folder.child("new")).path)
            yield draft
            lease.confirm()
            if access := Access.of(fs, target.path):
                access.grant(draft.path)
            fs.invalidate_cache()
            if fs.isdir(draft.path):
                with _turn_to_move(target):
                    _publish_zarr(draft, target)
                    if access:  # to the folders that the move made
                        access.grant(target.path)
            else:
                _publish_file(draft, target)
        finally:
            with contextlib.suppress(Exception):  # the next run clears what is left
                remove(fs, folder.path)
            lease.release()


def clear_dead_drafts(target: File) -> None:
    """Remove what killed runs left in the target's folder."""
    fs, folder = target.fs, target.path.rpartition("/")[0]
    with contextlib.suppress(OSError):  # as for another user's files
        for found in filter(None, map(_HIDDEN.fullmatch, names_in(fs, folder))):
            prefix, kind, token = f"{folder}/{found[1]}", found[2], found[3]
            lease = f"{prefix}{'move' if kind == 'move' else 'lease'}-{token}"
            if is_live(fs, lease) or (kind == "move" and prefix != _prefix(target)):
                continue
            with contextlib.suppress(OSError):
                if kind == "move":
                    with _turn_to_move(target):
                        _drop_unfinished(target)
                remove(fs, lease)  # first, so that a run wrongly taken for dead finds out
                remove(fs, f"{folder}/{found[0]}")


def _prefix(target: File) -> str:
    folder, _, name = target.path.rpartition("/")
    return f"{folder}/.{name[:40]}-streamrff-"  # a file name has room for 255 bytes


@contextlib.contextmanager
def _turn_to_move(target: File) -> Iterator[None]:
    """One run at a time: each says that it is moving, and steps back if another says so too.

    The lease outlasts a failure, which tells the next run to look for an unfinished first move.
    """
    fs, prefix = target.fs, f"{_prefix(target)}move-"
    folder = prefix.rpartition("/")[0]
    for attempt in itertools.count():
        with Lease(fs, prefix) as mine:
            paths = (f"{folder}/{name}" for name in names_in(fs, folder) if _HIDDEN.fullmatch(name))
            others = [p for p in paths if p.startswith(prefix) and not p.endswith(mine.token)]
            if not any(is_live(fs, path) for path in others):
                yield
                mine.release()
                return
            mine.release()
        time.sleep(random.uniform(0, 0.05 * 2 ** min(attempt, 6)))


def _publish_file(draft: File, target: File) -> None:
    if target.fs.isdir(target.path):
        remove(target.fs, target.path)
    _move(draft, target)


def _publish_zarr(draft: File, target: File) -> None:
    """No folder can be swapped in one step, least of all on S3, but its metadata can.

    So the new chunks go beside the old ones, named in the other way, and then the metadata turns
    to them. Until then the old array is whole. A group's metadata holds that of its arrays.
    """
    fs = target.fs
    if fs.isfile(target.path):
        fs.rm_file(target.path)
    if isinstance(fs, LocalFileSystem) and not os.path.lexists(target.path):
        os.replace(draft.path, target.path)
        return
    old, taken = set(fs.find(target.path)), set()
    with contextlib.suppress(FileNotFoundError, LookupError, TypeError):
        for array in _arrays(_metadata(target)).values():
            taken.add(array["chunk_key_encoding"].get("configuration", {}).get("separator", "/"))
    separator, root = "." if "/" in taken else "/", _metadata(draft)
    chunks, documents = {}, {_METADATA: root}
    for folder, array in _arrays(root).items():
        array["chunk_key_encoding"] = {"name": "default", "configuration": {"separator": separator}}
        documents[folder + _METADATA] = array
        start = draft.child(folder).path
        for key in set(fs.find(start)) - {start + _METADATA}:
            chunks[key] = target.child(folder + key.removeprefix(start).replace("/", separator))
    for name, document in documents.items():
        fs.pipe_file(draft.child(name).path, json.dumps(document, indent=2).encode())
    try:
        for_each(fs, lambda key: _move(File(fs, key), chunks[key]), chunks)
    except BaseException:
        with contextlib.suppress(Exception):
            _keep_only(target, old)
        raise
    for name in documents:
        _move(draft.child(name), target.child(name))
    with contextlib.suppress(OSError):  # the new output stands, and the next run drops the rest
        _keep_only(
            target, {file.path for file in (*chunks.values(), *map(target.child, documents))}
        )


def _metadata(node: File) -> Any:
    return load_json(node.fs.cat_file(node.child(_METADATA).path), node.path)


def _arrays(metadata: dict[str, Any]) -> dict[str, Any]:
    """The metadata of each array in a node, by the start of its keys."""
    if metadata["node_type"] == "array":
        return {"": metadata}
    return {f"{name}/": one for name, one in metadata["consolidated_metadata"]["metadata"].items()}


def _keep_only(node: File, paths: set[str]) -> None:
    node.fs.invalidate_cache()
    for_each(node.fs, node.fs.rm_file, set(node.fs.find(node.path)) - paths)
    for folder, _, _ in os.walk(node.path, topdown=False) if node.is_local else ():
        with contextlib.suppress(OSError):  # it is not empty
            os.rmdir(folder)


def _drop_unfinished(target: File) -> None:
    """Chunks with no metadata are all that a first move got done."""
    target.fs.invalidate_cache()
    keys = [key.removeprefix(f"{target.path}/") for key in target.fs.find(target.path)]
    if all(map(_CHUNK.fullmatch, keys)):
        remove(target.fs, target.path)


def _move(source: File, target: File) -> None:
    """One file, replacing any other in one step. A remote one is copied; its draft goes later."""
    make_parent(target.fs, target.path)
    if not isinstance(target.fs, LocalFileSystem):
        target.fs.cp_file(source.path, target.path)
    elif os.stat(source.path).st_dev == os.stat(os.path.dirname(target.path)).st_dev:
        os.replace(source.path, target.path)
    else:  # the array is a link to another disk
        os.replace(shutil.move(source.path, f"{target.path}.part"), target.path)
