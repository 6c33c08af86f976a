"""Progress of a pass, in a terminal, a log or a notebook, under either scheduler."""

import contextlib
import datetime
import html
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

from streamrff.engine import settings

# Left to itself, a bar appears only for a pass that has lasted this long.
_DELAY_SECONDS = 2.0
_LOG_SECONDS = 10.0


@contextlib.contextmanager
def progress_bar(name: str, total: int) -> Iterator[Callable[[int], None]]:
    """Gives a function to call with the number of blocks done."""
    wanted, began = settings.progress(), time.monotonic()
    view: Any = _Notebook if _in_notebook() else _Terminal if _in_terminal() else _Log
    if not wanted or (wanted == "auto" and view is _Log):
        yield lambda done: None
        return
    shown: list[Any] = []
    at_once = wanted != "auto" and name != "sample"  # that work comes in many short pieces

    def advance(done: int) -> None:
        elapsed = time.monotonic() - began
        if not shown and (at_once or (elapsed > _DELAY_SECONDS and done < total)):
            shown.append(view(name, total))
        if shown:
            timing = f"ETA {_clock(elapsed * (total - done) / done)}" if done else "working"
            shown[0].show(done, timing if done < total else f"done in {elapsed:.1f} s")

    try:
        advance(0)
        yield advance
    finally:
        for bar in shown:
            bar.close()


@contextlib.contextmanager
def step(name: str) -> Iterator[None]:
    """Work between passes, which has no blocks to count."""
    with progress_bar(name, 1) as advance:
        yield
        advance(1)


class _Log:
    def __init__(self, name: str, total: int) -> None:
        self.name, self.total = name, total
        self.last: float | None = None

    def show(self, done: int, timing: str) -> None:
        due = self.last is None or time.monotonic() - self.last > _LOG_SECONDS
        if done and (due or done == self.total):
            self.last = time.monotonic()
            print(f"{self.name}: {done / self.total:.0%}, {timing}", file=sys.stderr, flush=True)

    def close(self) -> None:
        pass


class _Terminal:
    def __init__(self, name: str, total: int) -> None:
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TaskProgressColumn

        columns = (
            "{task.description:<8}",
            BarColumn(),
            TaskProgressColumn(),
            "{task.fields[timing]}",
        )
        self.bar = Progress(*columns, console=Console(stderr=True), redirect_stdout=False)
        self.task = self.bar.add_task(name, total=total, timing="")
        self.bar.start()

    def show(self, done: int, timing: str) -> None:
        self.bar.update(self.task, completed=done, timing=timing)

    def close(self) -> None:
        self.bar.stop()


class _Notebook(_Log):
    """Plain HTML, so that it needs no widget extension."""

    handle: Any = None

    def show(self, done: int, timing: str) -> None:
        from IPython.display import HTML, display

        bar = f'<progress value="{done}" max="{self.total}"></progress>'
        view = HTML(f"{html.escape(self.name)} {bar} {done / self.total:.0%}, {timing}")
        if self.handle is None:
            self.handle = display(view, display_id=True)
        else:
            self.handle.update(view)


def _clock(seconds: float) -> str:
    return str(datetime.timedelta(seconds=round(seconds)))


def _in_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


def _in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return getattr(shell, "kernel", None) is not None
