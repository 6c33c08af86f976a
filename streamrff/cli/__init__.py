"""The ``streamrff`` command. Private: its flags are what is supported."""

import contextlib
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence

from streamrff.cli.messages import complain


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command. A user's error is one line and a non-zero exit, never a traceback."""
    from streamrff.cli.commands import app

    arguments = list(sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if hasattr(sys.stdout, "reconfigure"):  # column names may not fit the locale's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings(), _clearing_up():
            warnings.showwarning = lambda message, *_, **__: complain("warning", message)
            status = app(arguments, prog_name="streamrff", standalone_mode=False)
    except KeyboardInterrupt:
        status = 130
    except Exception as error:
        if hasattr(error, "format_message"):  # the parser's
            complain("error", f"{error.format_message()} See streamrff --help.")
            status = 2
        elif _is_users(error):
            complain("error", error)
            status = 1
        else:
            raise
    sys.exit(status or 0)


@contextlib.contextmanager
def _clearing_up() -> Iterator[None]:
    """SIGTERM ends the command as Ctrl-C does, removing unfinished files and stopping workers."""
    from streamrff.inputs import scratch

    def stop(number: int, _: object) -> None:
        scratch.remove_all()  # at once, as SIGKILL may follow
        sys.exit(128 + number)

    scratch.clear_abandoned()
    with contextlib.ExitStack() as stack:
        stack.callback(scratch.clear_abandoned)  # of workers, which the signal may have reached too
        if threading.current_thread() is threading.main_thread():
            stack.callback(signal.signal, signal.SIGTERM, signal.signal(signal.SIGTERM, stop))
        yield


def _is_users(error: Exception) -> bool:
    ours = type(error).__module__.partition(".")[0] in ("streamrff", "botocore", "distributed")
    return ours or isinstance(error, ImportError | MemoryError | OSError | ValueError)
