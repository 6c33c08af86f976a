"""What commands do around their work: opening inputs, guarding outputs, and starting a cluster."""

import contextlib
import math
import os
import shutil
import tempfile
import time
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import streamrff
from streamrff.backends.devices import check_device
from streamrff.cli.options import Shared, listed
from streamrff.cli.overlap import overlaps
from streamrff.core.nesting import load_json
from streamrff.engine import settings
from streamrff.engine.cluster import check_size, local_client, peak_memory, remote_client
from streamrff.engine.executors import require_device
from streamrff.engine.opening import open_source
from streamrff.inputs.arrays.stored import NpyArray, ZarrArray
from streamrff.inputs.discovery import find_files
from streamrff.inputs.files import File
from streamrff.inputs.source import Source
from streamrff.storage.store import ForeignError, Store, StoreError

# A smaller input is done on threads before a cluster would have started.
_CLUSTER_BYTES = 256e6


def storage(options: Shared, path: str) -> dict[str, Any] | None:
    if "://" not in path:
        return None
    parsed: dict[str, Any] = {}
    for item in options.storage_option or ():
        key, sign, value = item.partition("=")
        if not sign:
            raise ValueError(f"--storage-option needs KEY=VALUE; got {item!r}.")
        parsed[key] = value
        if value in ("true", "false") or value.startswith("{"):
            parsed[key] = load_json(value, f"--storage-option {key}")
    return parsed


def open_data(
    options: Shared,
    paths: Sequence[str],
    also: Sequence[str] = (),
    fitted: dict[str, Any] | None = None,
) -> Any:
    """The chosen columns or variable, with ``also``: the target and the weights.

    ``fitted`` holds the options that a model's own table was opened with.
    """
    columns = listed(options.columns)
    return open_source(
        paths[0] if len(paths) == 1 else paths,
        columns and [*columns, *also],
        options.variable,
        storage(options, paths[0]),
        options.reading | {"fitted": fitted},
        listed(options.exclude),
    )


def load(options: Shared, path: str) -> Any:
    return streamrff.load(path, storage_options=storage(options, path))


def save(options: Shared, result: Any, path: str) -> dict[str, Any]:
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


def saved_kind(options: Shared, path: str) -> str | None:
    """What of ours is saved at a path, or None for anything else."""
    store = Store(path, storage(options, path))
    try:
        return store.kind()
    except ForeignError:
        return None


def guard_output(options: Shared, out: str, inputs: Sequence[str | None]) -> File:
    """Refuse, before any work, an output that would destroy something."""
    target = File.at(out, storage(options, out))
    for path in filter(None, inputs):
        given = [File.at(path, storage(options, path))]
        with contextlib.suppress(FileNotFoundError, ValueError), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # opening the input tells of them
            given += find_files(path, storage(options, path))[1]
        if overlaps(target, given):
            raise ValueError(f"The output {out} is, holds or lies inside {path}. Put it elsewhere.")
    if target.fs.exists(target.path) and not options.overwrite:
        raise FileExistsError(f"{out} exists. Add --overwrite to replace it.")
    if target.is_local:
        folder = os.path.dirname(target.path)
        while not os.path.exists(folder):
            folder = os.path.dirname(folder)
        if not (os.path.isdir(folder) and os.access(folder, os.W_OK)):
            raise PermissionError(f"{out} cannot be written: {folder} is not a writable folder.")
    return target


def guard_saved_output(options: Shared, out: str | None, inputs: Sequence[str | None]) -> None:
    if out is not None:
        store = Store(out, storage(options, out))
        with contextlib.suppress(StoreError):
            if store.kind() is None:  # at most what a failed save left
                options = replace(options, overwrite=True)
        guard_output(options, out, inputs)
        store.kind()  # refuses what is not ours


@dataclass
class Session:
    client: Any
    began: float

    def facts(self, n_rows: int) -> dict[str, Any]:
        seconds = time.perf_counter() - self.began
        facts: dict[str, Any] = {"seconds": seconds, "rows_per_second": round(n_rows / seconds)}
        facts["peak_memory_mb"] = round(peak_memory() / 1e6)
        if self.client is not None:
            peaks = self.client.run(peak_memory, on_error="ignore").values()
            facts |= {
                "workers": len(peaks),
                "worker_peak_memory_mb": round(max(peaks, default=0) / 1e6),
            }
        return facts


@contextlib.contextmanager
def session(options: Shared, data: Any = None, *, cluster: bool = False) -> Iterator[Session]:
    """The cluster or the threads that the options and the data's size call for."""
    limit = options.memory_limit and check_size(options.memory_limit)
    device = check_device(options.device, "--device") if options.device else settings.device()
    # Processes would each take a share of one GPU, which the threads of this one can fill.
    cluster = device == "cpu" and (cluster or bool(limit) or size_of(data) > _CLUSTER_BYTES)
    with contextlib.ExitStack() as stack:
        stack.enter_context(settings.configured(progress=True, device=device))
        client = None
        if options.workers or (options.workers is None and cluster and not options.scheduler):
            client = stack.enter_context(local_client(options.workers, limit or "auto"))
        elif options.scheduler and options.workers is None:
            client = stack.enter_context(remote_client(options.scheduler))
        elif limit:
            stack.enter_context(settings.configured(memory_limit=limit))
        require_device(device)
        yield Session(client, time.perf_counter())


def size_of(data: Any) -> float:
    if isinstance(data, Source):
        return data.layout.n_blocks * data.layout.step * data.row_bytes
    if isinstance(data, NpyArray | ZarrArray):
        return data.dtype.itemsize * math.prod(data.shape)
    return getattr(data, "nbytes", 0)
