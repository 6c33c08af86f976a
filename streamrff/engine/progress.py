"""Progress, drawn by rich in a terminal, a notebook or a log."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

from streamrff.engine import settings

# A bar that was not asked for, or is of work that is often brief, appears after this long.
_DELAY_SECONDS = 2.0
# A log gets a line this often, and a notebook a new picture.
_LOG_SECONDS, _NOTEBOOK_SECONDS = 10.0, 0.2
# Within ``as_one``, what its pieces call in place of showing their own bars.
_PULSE: ContextVar[Callable[[float, str], None] | None] = ContextVar("pulse", default=None)


@contextlib.contextmanager
def progress_bar(name: str, total: int) -> Iterator[Callable[[int], None]]:
    """Gives a function to call with the number of blocks done."""
    if _PULSE.get():
        yield lambda done: pulse()
    else:
        with _bar(name) as show:
            yield lambda done: show(done / total, "")


@contextlib.contextmanager
def as_one(name: str) -> Iterator[None]:
    """One bar for work that has no blocks to count, or comes in many short pieces."""
    with _bar(name) as show:
        token = _PULSE.set(lambda share, note: show(0.99 * share, note))
        try:
            yield
        finally:
            _PULSE.reset(token)
        show(1.0, "")


def pulse(share: float = 0.0, note: str = "") -> None:
    """Tell the enclosing ``as_one``, if there is one, that its work goes on, and how it does."""
    if show := _PULSE.get():
        show(share, note)


@contextlib.contextmanager
def _bar(name: str) -> Iterator[Callable[[float, str], None]]:
    """Gives a function to call with the share that is done, and a remark."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    in_notebook = getattr(shell, "kernel", None) is not None
    in_terminal = not in_notebook and sys.stderr is not None and sys.stderr.isatty()
    wanted = settings.progress()
    if not wanted or (wanted == "auto" and not (in_notebook or in_terminal)):
        yield lambda share, note: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeRemainingColumn

    bar = [BarColumn()] if in_notebook or in_terminal else []
    clock = TimeRemainingColumn(elapsed_when_finished=True)
    columns: Any = ("{task.description}:", *bar, TaskProgressColumn(), clock, "{task.fields[note]}")
    progress = Progress(*columns, console=Console(stderr=True), redirect_stdout=False)
    progress.add_task(name, total=1.0, note="")
    task, pause = progress.tasks[0], _NOTEBOOK_SECONDS if in_notebook else _LOG_SECONDS
    is_brief = name == "sample" or (name in ("pilot", "tune") and not in_terminal)
    due, is_shown = time.monotonic() + _DELAY_SECONDS * (wanted == "auto" or is_brief), False
    picture: Any = None

    def show(share: float, note: str) -> None:
        nonlocal due, is_shown, picture
        note = note or task.fields["note"]
        progress.update(task.id, completed=max(share, task.completed), note=note)
        if time.monotonic() < due and not (is_shown and task.finished):
            return
        line = progress.make_tasks_table([task])
        if in_terminal:
            progress.start()
        elif not in_notebook:
            progress.console.print(line)
        elif picture is None:  # rich's live display would need a widget extension
            from IPython.display import display

            picture = display(line, display_id=True)
        else:
            picture.update(line)
        due, is_shown = time.monotonic() + pause, True

    try:
        if in_terminal:
            show(0.0, "")
        yield show
    finally:
        if in_terminal and is_shown:
            progress.stop()
