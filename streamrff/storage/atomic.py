"""Atomic writes: write into a staging folder, and then rename it or swap a header.

A staging folder's name ends in a token of its writer: the machine, the process and the time. So a
later run can tell what a killed one left from what a live one is writing.
"""

import contextlib
import errno
import hashlib
import itertools
import json
import os
import random
import re
import secrets
import socket
import time
from collections.abc import Iterator
from typing import Any

import psutil
from fsspec.implementations.local import LocalFileSystem

from streamrff.core.nesting import load_json
from streamrff.storage.folders import for_each, make_parent, names_in, remove
from streamrff.storage.permissions import Access

TOKEN = "[0-9a-f]{32}"
METADATA = "zarr.json"
NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)

_GROUP = {"zarr_format": 3, "node_type": "group"}
# Another machine's processes cannot be seen, so they get longer than any job or any move takes.
_JOB_SECONDS, _MOVE_SECONDS = 7 * 86_400, 3600

_held: set[str] = set()


@contextlib.contextmanager
def held_token() -> Iterator[str]:
    """A new token, whose writer is at work until the context or the process ends."""
    _held.add(token := f"{_machine()}{os.getpid():08x}{int(time.time()):08x}{secrets.token_hex(4)}")
    try:
        yield token
    finally:
        _held.discard(token)


def is_abandoned(name: str, patience: float = _JOB_SECONDS) -> bool:
    """Whether the writer has ended whose token ends this name."""
    token = name[-32:]
    pid, began = int(token[8:16], 16), int(token[16:24], 16)
    if token[:8] != _machine():
        return abs(time.time() - began) > patience
    if pid == os.getpid():
        return token not in _held
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.Error as error:
        return isinstance(error, psutil.NoSuchProcess)


@contextlib.contextmanager
def staging(fs: Any, folder: str, output: Any, *, private: bool = True) -> Iterator[None]:
    """Makes an empty Zarr group. A failure removes it, and a failed write names the ``output``."""
    try:
        if isinstance(fs, LocalFileSystem):
            os.makedirs(folder, 0o700 if private else 0o777)
        make_parent(fs, f"{folder}/{METADATA}")
        fs.pipe_file(f"{folder}/{METADATA}", json.dumps(_GROUP).encode())
        yield
    except BaseException as error:
        with contextlib.suppress(Exception):  # the next run clears what is left
            remove(fs, folder)
        if isinstance(error, OSError) and (error.errno in NO_ROOM or folder in str(error.filename)):
            error.filename = os.fspath(output)
            error.add_note("Nothing there was replaced. Free some space, or use another path.")
        raise


def require_staged(fs: Any, folder: str) -> None:
    """Call before the swap: a writer that was taken for dead has lost some of what it wrote."""
    if METADATA not in names_in(fs, folder):
        raise TimeoutError(
            f"Another run took this one for dead, and cleared {folder}. Nothing was replaced. "
            "Run it again."
        )


@contextlib.contextmanager
def replacing(fs: Any, target: str) -> Iterator[str]:
    """Where to write a file or a Zarr node. If the block succeeds, it replaces ``target``, and
    takes its permissions. Until then nobody else can read it.
    """
    if isinstance(fs, LocalFileSystem) and os.path.isdir(target):
        target = os.path.realpath(target)  # a link may lead to another disk
    parent, _, name = target.rpartition("/")
    for found in names_in(fs, parent):
        if re.fullmatch(rf"\..*-streamrff-(draft|move)-{TOKEN}", found) and is_abandoned(found):
            with contextlib.suppress(OSError):  # as for another user's files
                remove(fs, f"{parent}/{found}")
    prefix = f"{parent}/.{name[:40]}-streamrff-"  # a file name has room for 255 bytes
    with held_token() as token, staging(fs, folder := f"{prefix}draft-{token}", target):
        yield (new := f"{folder}/new")
        require_staged(fs, folder)
        if access := Access.of(fs, target):
            access.grant(new)
        if fs.isdir(new):
            with _turn(fs, f"{prefix}move-"):
                _replace_zarr(fs, new, target)
                if access:  # to the folders that the move made
                    access.grant(target)
        else:
            if fs.isdir(target):
                remove(fs, target)
            _move(fs, new, target)
        with contextlib.suppress(OSError):
            remove(fs, folder)


@contextlib.contextmanager
def _turn(fs: Any, prefix: str) -> Iterator[None]:
    """One run at a time: each says that it is moving, and steps back if another says so too."""
    parent, _, start = prefix.rpartition("/")
    for attempt in itertools.count():
        with held_token() as token:
            fs.pipe_file(prefix + token, b"")
            try:
                movers = {name for name in names_in(fs, parent) if name[:-32] == start}
                if all(is_abandoned(name, _MOVE_SECONDS) for name in movers - {start + token}):
                    yield
                    return
            finally:
                with contextlib.suppress(OSError):
                    fs.rm_file(prefix + token)
        time.sleep(random.uniform(0, 0.05 * 2 ** min(attempt, 6)))


def _replace_zarr(fs: Any, new: str, target: str) -> None:
    """No folder can be swapped in one step, least of all on S3, but its metadata can.

    So the new chunks go beside the old ones, named in the other of Zarr's two ways (c/0 or c.0),
    and then the metadata turns to them. A group's metadata holds that of its arrays.
    """
    if fs.isfile(target):
        fs.rm_file(target)
    if isinstance(fs, LocalFileSystem) and not os.path.lexists(target):
        os.replace(new, target)
        return
    old, (root, arrays) = set(fs.find(target)), _metadata(fs, new)
    if f"{target}/{METADATA}" not in old:  # so that a killed run leaves a group that is known
        empty = _GROUP | {"attributes": root["attributes"]}
        make_parent(fs, f"{target}/{METADATA}")
        fs.pipe_file(f"{target}/{METADATA}", json.dumps(empty).encode())
    encodings = [array["chunk_key_encoding"] for array in _metadata(fs, target)[1].values()]
    slashed = any(e.get("configuration", {}).get("separator", "/") == "/" for e in encodings)
    separator, chunks, documents = "." if slashed else "/", {}, {METADATA: root}
    for folder, array in arrays.items():
        array["chunk_key_encoding"] = {"name": "default", "configuration": {"separator": separator}}
        documents[folder + METADATA], start = array, f"{new}/{folder}"
        for key in set(fs.find(start)) - {start + METADATA}:
            chunks[key] = f"{target}/{folder}{key.removeprefix(start).replace('/', separator)}"
    swapping = False
    try:
        for name, document in documents.items():
            fs.pipe_file(f"{new}/{name}", json.dumps(document, indent=2).encode())
        for_each(fs, lambda key: _move(fs, key, chunks[key]), chunks)
        swapping = True
        for name in documents:
            _move(fs, f"{new}/{name}", f"{target}/{name}")
    except BaseException:
        if not (swapping and old):  # a swap that seems to fail may yet take effect
            with contextlib.suppress(Exception):
                _keep_only(fs, target, old)
        raise
    with contextlib.suppress(OSError):  # the new output stands, and the next run drops the rest
        _keep_only(fs, target, {*chunks.values(), *(f"{target}/{name}" for name in documents)})


def _metadata(fs: Any, node: str) -> tuple[Any, dict[str, Any]]:
    """A node's metadata, and within it that of each array, by the start of its keys."""
    root = load_json(fs.cat_file(f"{node}/{METADATA}"), node)
    if root["node_type"] == "array":
        return root, {"": root}
    members = (root.get("consolidated_metadata") or {}).get("metadata", {})
    return root, {f"{name}/": array for name, array in members.items()}


def _keep_only(fs: Any, node: str, paths: set[str]) -> None:
    fs.invalidate_cache()
    for_each(fs, fs.rm_file, set(fs.find(node)) - paths)
    for folder, _, _ in os.walk(node, topdown=False) if isinstance(fs, LocalFileSystem) else ():
        with contextlib.suppress(OSError):  # it is not empty
            os.rmdir(folder)


def _move(fs: Any, source: str, target: str) -> None:
    """One file, replacing any other in one step. A remote one is copied."""
    make_parent(fs, target)
    (os.replace if isinstance(fs, LocalFileSystem) else fs.cp_file)(source, target)


def _machine() -> str:
    """Equal for processes that see the same process numbers, as two containers do not."""
    marks = [socket.gethostname()]
    with contextlib.suppress(OSError), open("/proc/sys/kernel/random/boot_id") as boot:
        marks += [boot.read(), os.readlink("/proc/self/ns/pid")]
    return hashlib.sha256(repr(marks).encode()).hexdigest()[:8]
