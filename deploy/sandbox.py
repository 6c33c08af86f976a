"""Run a script where it reaches no network and can leave no process or mount behind."""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

DEPLOY = Path(__file__).resolve().parent
_FOLDER = "STREAMRFF_SANDBOX"
# Nothing else is passed on: no credentials, no proxy, and none of the caller's Dask settings.
_KEPT = ("LANG", "LD_LIBRARY_PATH", "NUMBA_CACHE_DIR", "VIRTUAL_ENV")


def enter(programs: dict[str, str]) -> Path:
    """Start this script again in new namespaces. Returns, there, an empty folder in memory.

    ``programs`` maps those that the script needs to their Debian packages. The script becomes
    process 1, so when it ends, however it ends, the kernel removes all that it made.
    """
    if os.getpid() == 1 and _FOLDER in os.environ:
        signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))
        call("mount", "-t", "tmpfs", "tmpfs", os.environ[_FOLDER])
        call("mount", "-t", "tmpfs", "tmpfs", "/run")
        call("ip", "link", "set", "lo", "up")
        return Path(os.environ[_FOLDER])
    if sys.platform != "linux" or os.geteuid():
        sys.exit("This makes Linux namespaces, so run it as root on Linux.")
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"], "/usr/sbin"])
    needed = programs | {"unshare": "util-linux", "ip": "iproute2", "openssl": "openssl"}
    if lacking := {
        package for name, package in needed.items() if not shutil.which(name, path=path)
    }:
        sys.exit(
            f"Some programs are missing. On Debian: apt-get install {' '.join(sorted(lacking))}"
        )
    apart = ["unshare", "--net", "--uts", "--pid", "--kill-child", "--mount-proc"]
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))
    with tempfile.TemporaryDirectory(prefix="streamrff-") as folder:
        environment = {name: os.environ[name] for name in _KEPT if name in os.environ}
        environment |= {_FOLDER: folder, "PATH": path, "HOME": folder, "TMPDIR": folder}
        environment["PYTHONPATH"] = str(DEPLOY.parent)
        try:
            code = subprocess.call(
                [*apart, sys.executable, "-u", *sys.orig_argv[1:]], env=environment
            )
        except KeyboardInterrupt:
            code = 130
    sys.exit(code)


def call(*command: object, text: str | None = None) -> str:
    """A command's output, given ``text`` as its input."""
    words = [str(word) for word in command]
    done = subprocess.run(words, input=text, capture_output=True, text=True, check=False)
    if done.returncode:
        raise RuntimeError(f"{' '.join(words)} failed:\n{done.stdout}{done.stderr}")
    return done.stdout


def wait_until(condition: Callable[[], object], what: str, seconds: float = 600) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"Waited {seconds:.0f} s for {what}.")
        time.sleep(0.1)
