"""One GPU, shared by the threads that feed it: their streams, and the copies to and from it."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np
import psutil
import torch

from streamrff.backends.tiles import DEVICE_TILE_BYTES

T = TypeVar("T")

# Even the widest features come this many rows at a time.
_FEWEST_TILE_ROWS = 32
# PyTorch hands out this many streams in turn.
_DISTINCT_STREAMS = 32
_TYPES = {np.dtype(name): getattr(torch, name) for name in ("float32", "float64", "int32", "int64")}


class Device:
    """Each thread has a stream, and waits only for that. So while one thread's kernels run,
    another uploads, and the rest decode their next batches.
    """

    def __init__(self, name: str) -> None:
        self.is_real = name != "torch-cpu"
        self.place = torch.device(name if self.is_real else "cpu")
        if self.is_real and self.place.index is None:
            self.place = torch.device("cuda", torch.cuda.current_device())
        # PyTorch keeps freed memory for the stream that used it, so few streams are made.
        self._idle_streams: list[Any] = []
        self._thread, self._n_streams = threading.local(), 0
        self._reused: dict[Any, tuple[Any, Any]] = {}  # by stream
        self._graphing = threading.Lock()  # a process may capture only one graph at a time

    def free_bytes(self) -> int:
        if not self.is_real:
            return psutil.virtual_memory().available
        cached = torch.cuda.memory_reserved(self.place) - torch.cuda.memory_allocated(self.place)
        return torch.cuda.mem_get_info(self.place)[0] + cached

    @contextlib.contextmanager
    def session(self) -> Iterator[None]:
        self._thread.batch = None
        try:
            with self._own_stream() if self.is_real else contextlib.nullcontext():
                yield
        except torch.OutOfMemoryError as error:
            raise MemoryError(
                f"The GPU {self.place} ran out of memory, which another program may have taken. "
                "Set streamrff.device-memory-limit to what is free, or use fewer features."
            ) from error
        finally:
            self._thread.batch = None

    def upload(self, array: np.ndarray, dtype: Any = np.float64) -> torch.Tensor:
        """A copy, through pinned memory. The caller does not wait for it to arrive."""
        staged = torch.empty(
            array.shape, dtype=_TYPES[np.dtype(dtype)], device="cpu", pin_memory=self.is_real
        )
        np.copyto(staged.numpy(), array, casting="same_kind")
        return staged.to(self.place, non_blocking=True)

    def constant(self, array: np.ndarray, dtype: Any = np.float64) -> torch.Tensor:
        """A copy that has arrived, so that any thread's stream may read it."""
        return torch.from_numpy(np.array(array, dtype, order="C")).to(self.place)

    def rows(self, X: np.ndarray) -> torch.Tensor:
        """The batch, uploaded once for all the operations on it."""
        kept = self._thread.batch
        if kept is not None and kept[0].__array_interface__ == X.__array_interface__:
            return kept[1]
        rows = self.upload(X, np.float32 if X.dtype == np.float32 else np.float64)
        if kept is None or X.nbytes >= kept[0].nbytes:
            self._thread.batch = X, rows
        return rows

    def empty(self, *shape: int, dtype: torch.dtype = torch.float64) -> torch.Tensor:
        return torch.empty(shape, dtype=dtype, device=self.place)

    def zeros(self, *shape: int) -> torch.Tensor:
        return torch.zeros(shape, dtype=torch.float64, device=self.place)

    def reused(self, kind: Any, make: Callable[[], T]) -> T:
        """Buffers for this session: those that its stream last had, if they are of that kind."""
        if not self._can_replay:
            return make()
        stream = torch.cuda.current_stream().cuda_stream
        with self._graphing:
            if stream not in self._reused or self._reused[stream][0] != kind:
                self._reused[stream] = kind, make()
            return self._reused[stream][1]

    def replay(self, graphs: dict[Any, Any], function: Callable[..., None], *flags: bool) -> None:
        """``function(*flags)``, which must use only ``reused`` buffers, and never wait.

        The first call also readies the libraries' workspaces, and is then captured in ``graphs``.
        """
        if flags in graphs:
            with self._graphing:
                graphs[flags].replay()
            return
        function(*flags)
        if self._can_replay:
            with self._graphing:
                graph = torch.cuda.CUDAGraph()
                graph.capture_begin(capture_error_mode="thread_local")
                try:
                    function(*flags)
                finally:
                    graph.capture_end()
                graphs[flags] = graph

    @property
    def _can_replay(self) -> bool:
        """A capture would take in another thread's kernels, if they shared a stream."""
        return self.is_real and self._n_streams <= _DISTINCT_STREAMS

    @contextlib.contextmanager
    def _own_stream(self) -> Iterator[None]:
        try:
            stream = self._idle_streams.pop()
        except IndexError:
            stream, self._n_streams = torch.cuda.Stream(self.place), self._n_streams + 1
        try:
            with torch.cuda.device(self.place), torch.cuda.stream(stream):
                yield
        finally:
            self._idle_streams.append(stream)


def download(tensor: torch.Tensor) -> np.ndarray:
    """Waits for this thread's stream."""
    return tensor.cpu().numpy()


def tile_slices(n_rows: int, width: int, fewest: int = _FEWEST_TILE_ROWS) -> Iterator[slice]:
    """Rows whose ``width`` float64 values each fill a tile."""
    step = max(fewest, DEVICE_TILE_BYTES // (8 * max(1, width)))
    return (slice(start, min(n_rows, start + step)) for start in range(0, n_rows, step))
