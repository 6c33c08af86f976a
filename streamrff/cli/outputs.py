"""Outputs that would destroy something are refused before any work, and no result is lost."""

import contextlib
import functools
import os
import shutil
import tempfile
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from fsspec.core import OpenFile, strip_protocol

from streamrff.cli.inputs import beside, is_file, storage
from streamrff.cli.options import ARGUMENTS, Options
from streamrff.cli.writers import check_replaceable, ending
from streamrff.inputs.discovery import find_files
from streamrff.inputs.files import File
from streamrff.storage.store import Store, StoreError

_PICTURES = ("png", "svg", "pdf", "jpg")
_FILE_WRITERS = ("predict", "explain", "export", "dedup")


def guard_outputs(options: Options) -> None:
    outputs = {name: getattr(options, name) for name in ("out", "patterns", "plot", "checkpoint")}
    outputs = {name: path for name, path in outputs.items() if path and not options.dry_run}
    inputs = [*filter(is_file, beside(options))]
    for value in filter(
        None, (getattr(options, n) for n in (*ARGUMENTS, "like", "validation", "init"))
    ):
        inputs += [value] if isinstance(value, str) else value
    others = {path: _files(options, path) for path in inputs if outputs}
    for name, path in outputs.items():
        file, store = File.at(path, storage(options, path)), Store(path, storage(options, path))
        for other, files in others.items():
            if overlaps(file, files):
                raise ValueError(
                    f"The output {path} is, holds or lies inside {other}. Put it elsewhere."
                )
        others[path] = [file]
        is_store = name == "checkpoint" or (name == "out" and options.command not in _FILE_WRITERS)
        exists = file.fs.exists(file.path)
        with contextlib.suppress(StoreError):  # a failed first save leaves nothing of value
            exists &= not is_store or store.kind() is not None
        if exists and not (options.overwrite or name == "checkpoint"):
            raise FileExistsError(f"{path} exists. Add --overwrite to replace it.")
        if file.is_local:
            folder = next(parent for parent in Path(file.path).parents if parent.exists())
            if not (folder.is_dir() and os.access(folder, os.W_OK)):
                raise PermissionError(f"{path} cannot be written: {folder} is no writable folder.")
        if is_store:
            store.kind()  # refuses what is not ours
        elif options.command == "export":
            if ending(file) != "onnx" or name == "plot":
                raise ValueError(f"export writes one file, which must end in .onnx; got {path}.")
        elif name != "plot":
            check_replaceable(file)
        elif ending(file) not in _PICTURES or file.fs.isdir(file.path):
            raise ValueError(
                f"--plot needs a file that ends in .png, .svg, .pdf or .jpg; got {path}."
            )
        else:
            from streamrff.plots.canvas import pyplot

            pyplot()  # which refuses without matplotlib


def save(options: Options, result: Any, path: str) -> dict[str, Any]:
    """If ``path`` cannot take the result, it is saved elsewhere, and the error says where."""
    try:
        result.save(path, storage_options=storage(options, path))
    except Exception as error:
        reason = getattr(error, "strerror", None) or error
        raise OSError(
            f"{path} could not be saved ({reason}), and is as it was. {_rescue(result, path)}"
        ) from error
    return {"saved": path}


def _rescue(result: Any, path: str) -> str:
    for parent in (None, os.curdir):
        with contextlib.suppress(OSError), contextlib.ExitStack() as failed:
            folder = os.path.abspath(tempfile.mkdtemp(prefix="streamrff-rescued-", dir=parent))
            failed.callback(shutil.rmtree, folder)
            result.save(place := os.path.join(folder, os.path.basename(path.rstrip("/"))))
            failed.pop_all()
            return f"The result is saved at {place} instead. Move it once there is room."
    return (
        "Nor could it be saved in the temporary or the current folder. Free some space, and run "
        "the command again: it resumes from its --checkpoint, if it had one."
    )


def overlaps(output: File, inputs: Iterable[File]) -> bool:
    """Whether it is one of them, holds one or lies inside one, however they are spelt."""
    identify = functools.cache(_identity)
    mine, around_mine = _place(output, identify)
    places = (_place(file, identify) for file in inputs)
    return any(theirs in around_mine or mine in around for theirs, around in places)


def _files(options: Options, path: str) -> list[File]:
    """An input, and the files that it stands for."""
    files = [File.at(path, storage(options, path))]
    quietly = warnings.catch_warnings(action="ignore")  # opening the input tells of them
    with quietly, contextlib.suppress(FileNotFoundError, ValueError):
        files += find_files(path, storage(options, path))[1]
    return files


def _place(file: File, identify: Callable[[Path], Any]) -> tuple[Any, set[Any]]:
    """What a path is, and all that it is or lies inside."""
    if file.is_cached:
        return _place(
            File(file.fs.fs, strip_protocol(file.fs.fs.unstrip_protocol(file.path))), identify
        )
    if isinstance(archive := getattr(file.fs, "of", None), OpenFile):
        return _place(File(archive.fs, archive.path), identify)
    if not file.is_local:  # a key has one spelling
        parts = tuple(file.fs.unstrip_protocol(file.path).rstrip("/").split("/"))
        return parts, {parts[:length] for length in range(1, len(parts) + 1)}
    real = Path(os.path.realpath(file.path))
    # A link that leads out of a folder is still part of it.
    ways = (real, *real.parents, *Path(os.path.abspath(file.path)).parents)
    return identify(real), set(map(identify, ways))


def _identity(path: Path) -> Any:
    """The disk and the file's number there. For a path yet to be made, its folder's and a name."""
    if not os.path.exists(path):
        return str(path) if path == path.parent else (_identity(path.parent), path.name.casefold())
    status = os.stat(path)  # some network shares have no numbers
    return (status.st_dev, status.st_ino) if status.st_ino else os.path.realpath(path).casefold()
