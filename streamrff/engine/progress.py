"""Progress of a pass, in a terminal, a log or a notebook, under either scheduler."""

import contextlib
import datetime
import html
import sys
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

from streamrff.engine import settings

# Left to itself, a bar appears only for a pass that has lasted this long.
_DELAY_SECONDS = 2.0
_LOG_SECONDS = 10.0
# A log tells of these only if they take a while.
_PREPARING = ("pilot", "tune")
# In a driver, the client's ``Screen``. It is told of a bar this often.
_far_screen: Any = None
_FAR_SECONDS = 2.0
# The bar of work that has no blocks to count has this many steps.
_STEPS = 100
# Within ``as_one``, what its pieces call in place of showing their own bars.
_pulse: ContextVar[Callable[..., None] | None] = ContextVar("pulse", default=None)


def shown() -> bool | str:
    """True, False, or "auto" for bars that appear after a moment."""
    wanted = settings.progress()
    return False if wanted == "auto" and _view() is _Log else wanted


@contextlib.contextmanager
def progress_bar(name: str, total: int) -> Iterator[Callable[[int], None]]:
    """Gives a function to call with the number of blocks done."""
    wanted, began, view = shown(), time.monotonic(), _view()
    if not wanted or _pulse.get():
        yield lambda done: pulse()
        return
    bars: list[Any] = []
    at_once = wanted != "auto" and name != "sample"  # that work comes in many short pieces

    def advance(done: int) -> None:
        elapsed = time.monotonic() - began
        if not bars and (at_once or (elapsed > _DELAY_SECONDS and done < total)):
            bars.append(view(name, total))
        if bars:
            timing = f"ETA {_clock(elapsed * (total - done) / done)}" if done else "working"
            bars[0].show(done, timing if done < total else f"done in {elapsed:.1f} s")

    try:
        advance(0)
        yield advance
    finally:
        for bar in bars:
            bar.close()


@contextlib.contextmanager
def step(name: str) -> Iterator[None]:
    """Work between passes, which has no blocks to count."""
    with progress_bar(name, 1) as advance:
        yield
        advance(1)


@contextlib.contextmanager
def as_one(name: str) -> Iterator[None]:
    """One bar for work that comes in many short pieces, once it takes a while."""
    wanted, began = shown(), time.monotonic()
    bars: list[Any] = []
    done, remark = 0, ""

    def show(share: float = 0.0, note: str = "") -> None:
        nonlocal done, remark
        elapsed = time.monotonic() - began
        done, remark = max(done, int((_STEPS - 1) * share)), f", {note}" if note else remark
        if wanted and not bars and elapsed > _DELAY_SECONDS:
            bars.append(_view()(name, _STEPS))
        for bar in bars:
            bar.show(done, f"working for {_clock(elapsed)}{remark}")

    token = _pulse.set(show)
    try:
        yield
        for bar in bars:
            bar.show(_STEPS, f"done in {time.monotonic() - began:.1f} s{remark}")
    finally:
        _pulse.reset(token)
        for bar in bars:
            bar.close()


def pulse(share: float = 0.0, note: str = "") -> None:
    """Tell the enclosing ``as_one``, if there is one, that its work goes on, and how it does."""
    if show := _pulse.get():
        show(share, note)


class Screen:
    """Shows on the client the bars of a driver."""

    def __init__(self) -> None:
        self._bars: dict[int, Any] = {}

    def show(self, key: int, name: str, total: int, done: int, timing: str) -> None:
        if key not in self._bars:
            self._bars[key] = _view()(name, total)
        self._bars[key].show(done, timing)

    def close(self, key: int) -> None:
        if key in self._bars:
            self._bars.pop(key).close()

    def close_all(self) -> None:
        for key in list(self._bars):
            self.close(key)


def show_on(screen: Any) -> None:
    global _far_screen
    _far_screen = screen


def _view() -> Any:
    if _far_screen is not None:
        return _Far
    return _Notebook if _in_notebook() else _Terminal if _in_terminal() else _Log


class _Log:
    def __init__(self, name: str, total: int) -> None:
        self.name, self.total, self.began = name, total, time.monotonic()
        self.next, self.told = self.began + _DELAY_SECONDS * (name in _PREPARING), False

    def show(self, done: int, timing: str) -> None:
        now = time.monotonic()
        due = now >= self.next and (done or now >= self.began + _LOG_SECONDS)
        if due or (self.told and done == self.total):
            self.next, self.told = now + _LOG_SECONDS, True
            share = f"{done / self.total:.0%}, " if done else ""
            print(f"{self.name}: {share}{timing}", file=sys.stderr, flush=True)

    def close(self) -> None:
        pass


class _Far:
    def __init__(self, name: str, total: int) -> None:
        self.name, self.total, self.next = name, total, 0.0

    def show(self, done: int, timing: str) -> None:
        if time.monotonic() >= self.next or done == self.total:
            self.next = time.monotonic() + _FAR_SECONDS
            _far_screen.show(id(self), self.name, self.total, done, timing)

    def close(self) -> None:
        _far_screen.close(id(self))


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
