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

from streamrff.drafts import (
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
from streamrff.inputs.files import File

_HIDDEN = re.compile(rf"(\..*-streamrff-)(draft|lease|move)-({TOKEN})", re.DOTALL)
_METADATA = "zarr.json"
# The two ways in which Zarr 3 names chunks, c/0/0 and c.0.0, as the names in an array's folder.
_CHUNKS = {"/": re.compile("c"), ".": re.compile(r"c(\.\d+)+")}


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
                        _drop_stray_chunks(target)
                remove(fs, lease)  # first, so that a run wrongly taken for dead finds out
                remove(fs, f"{folder}/{found[0]}")


def _prefix(target: File) -> str:
    folder, _, name = target.path.rpartition("/")
    return f"{folder}/.{name[:40]}-streamrff-"  # a file name has room for 255 bytes


@contextlib.contextmanager
def _turn_to_move(target: File) -> Iterator[None]:
    """One run at a time: each says that it is moving, and steps back if another says so too.

    The lease outlasts a failure, which tells the next run to look for stray chunks.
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
    to them. Until then the old array is whole.
    """
    fs = target.fs
    if fs.isfile(target.path):
        fs.rm_file(target.path)
    if isinstance(fs, LocalFileSystem) and not os.path.lexists(target.path):
        os.replace(draft.path, target.path)
        return
    new = draft.child(_METADATA)
    if (metadata := json.loads(fs.cat_file(new.path))).get("node_type") == "group":
        _publish_group(draft, target, metadata)
        return
    separator = "." if _drop_stray_chunks(target) == "/" else "/"
    old = set(names_in(fs, target.path))
    _write_metadata(new, _naming_chunks(metadata, separator))

    def move_chunk(key: str) -> None:
        name = key[len(draft.path) + 1 :].replace("/", separator)
        _move(File(fs, key), target.child(name))

    try:
        for_each(fs, move_chunk, [key for key in fs.find(draft.path) if key != new.path])
    except BaseException:
        with contextlib.suppress(Exception):
            _drop_stray_chunks(target)
        raise
    _move(new, target.child(_METADATA))
    with contextlib.suppress(OSError):  # the new array stands, and the next run drops them
        _remove_names(target, old - {_METADATA})


def _publish_group(draft: File, target: File, metadata: dict[str, Any]) -> None:
    """In the same way: the group's own metadata holds that of its arrays, and xarray reads it."""
    fs, arrays, root = (
        target.fs,
        metadata["consolidated_metadata"]["metadata"],
        target.child(_METADATA),
    )
    earlier: list[Any] = []
    if replacing := fs.exists(root.path):
        with contextlib.suppress(LookupError, TypeError):
            earlier += json.loads(fs.cat_file(root.path))["consolidated_metadata"][
                "metadata"
            ].values()
    separator = "." if any(_separator(array) == "/" for array in earlier) else "/"
    old, chunks = set(fs.find(target.path)), {}
    for name, array in arrays.items():
        own, arrays[name] = draft.child(name), _naming_chunks(array, separator)
        for key in set(fs.find(own.path)) - {own.child(_METADATA).path}:
            chunks[key] = target.child(name).child(key[len(own.path) + 1 :].replace("/", separator))
        _write_metadata(own.child(_METADATA), arrays[name])
    _write_metadata(draft.child(_METADATA), metadata)
    try:
        for_each(fs, lambda key: _move(File(fs, key), chunks[key]), chunks)
    except BaseException:
        with contextlib.suppress(Exception):
            fs.invalidate_cache()
            for_each(fs, fs.rm_file, set(fs.find(target.path)) - old)
            if not replacing:
                remove(fs, target.path)
        raise
    keys = [_METADATA, *(f"{name}/{_METADATA}" for name in arrays)]
    for key in keys:
        _move(draft.child(key), target.child(key))
    with contextlib.suppress(OSError):  # the new group stands
        kept = {file.path for file in (*chunks.values(), *map(target.child, keys))}
        for_each(fs, fs.rm_file, old - kept)
        _remove_names(target, set(names_in(fs, target.path)) - {_METADATA, *arrays})


def _naming_chunks(array: dict[str, Any], separator: str) -> dict[str, Any]:
    encoding = {"name": "default", "configuration": {"separator": separator}}
    return array | {"chunk_key_encoding": encoding}


def _separator(array: dict[str, Any]) -> str:
    return array["chunk_key_encoding"].get("configuration", {}).get("separator", "/")


def _write_metadata(file: File, metadata: dict[str, Any]) -> None:
    file.fs.pipe_file(file.path, json.dumps(metadata, indent=2).encode())


def _drop_stray_chunks(target: File) -> str | None:
    """Remove chunks that the array's metadata does not name. Returns the separator that it does."""
    fs, separator = target.fs, None
    if _METADATA in (names := names_in(fs, target.path)):
        try:
            separator = _separator(json.loads(fs.cat_file(target.child(_METADATA).path)))
        except (LookupError, ValueError):  # not an array, so not ours to touch
            return None
    stray = [pattern for sign, pattern in _CHUNKS.items() if sign != separator]
    chunks = {name for name in names if any(pattern.fullmatch(name) for pattern in stray)}
    if separator is not None:
        _remove_names(target, chunks)
    elif chunks and chunks == set(names):  # all that a first move got done
        remove(fs, target.path)
    return separator


def _remove_names(folder: File, names: set[str]) -> None:
    flat = set(filter(_CHUNKS["."].fullmatch, names))
    for_each(folder.fs, folder.fs.rm_file, [folder.child(name).path for name in flat])
    for name in names - flat:
        remove(folder.fs, folder.child(name).path)


def _move(source: File, target: File) -> None:
    """One file, replacing any other in one step. A remote one is copied; its draft goes later."""
    make_parent(target.fs, target.path)
    if not isinstance(target.fs, LocalFileSystem):
        target.fs.cp_file(source.path, target.path)
    elif os.stat(source.path).st_dev == os.stat(os.path.dirname(target.path)).st_dev:
        os.replace(source.path, target.path)
    else:  # the array is a link to another disk
        os.replace(shutil.move(source.path, f"{target.path}.part"), target.path)
