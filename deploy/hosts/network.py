"""Hosts as network namespaces on one bridge, and the faults of their links. Needs the sandbox."""

import contextlib
import shutil
import subprocess
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from subprocess import DEVNULL

from deploy.sandbox import DEPLOY, call, wait_until

NAMES = ("client", "scheduler", "worker1", "worker2", "worker3", "s3")
# From the range for documentation. No host has a route to anything else.
ADDRESSES = {name: f"192.0.2.{10 + index}" for index, name in enumerate(NAMES)}
# Every host finds its own folder, and no other's, at the same path.
_AS_HOST = 'hostname "$1" && mount --bind "$2/$1" "$2" && cd "$2" && shift 2 && exec "$@"'


@dataclass(frozen=True)
class Network:
    root: Path

    def build(self) -> None:
        call(DEPLOY / "tls" / "make-certificates.sh", keys := self.root / "keys", 1)
        _bridge("switch")
        for name, address in ADDRESSES.items():
            call("ip", "netns", "add", name)
            call("ip", "link", "add", name, "type", "veth", "peer", "eth0", "netns", name)
            call("ip", "link", "set", name, "master", "switch", "up")
            call("ip", "-n", name, "address", "add", f"{address}/24", "dev", "eth0")
            # One segment to a packet, as on a wire, so that a loss is the loss of one.
            call("ip", "-n", name, "link", "set", "eth0", "gso_max_segs", 1, "up")
            call("ip", "-n", name, "link", "set", "lo", "up")
            (self.root / name / "keys").mkdir(parents=True)
            for file in keys.iterdir():
                if file.stem in ("ca", "dask", name.rstrip("123")):
                    shutil.copy(file, self.root / name / "keys")

    def start(self, name: str, *command: object, log: Path) -> subprocess.Popen[bytes]:
        entering = ["ip", "netns", "exec", name, "unshare", "--uts", "sh", "-c", _AS_HOST, "sh"]
        with log.open("ab") as file:
            words = [*entering, name, str(self.root), *map(str, command)]
            return subprocess.Popen(words, stdout=file, stderr=file, start_new_session=True)

    def listens(self, name: str, port: int) -> bool:
        return bool(call("ip", "netns", "exec", name, "ss", "-Hltn", f"sport = {port}"))

    def cut(self, name: str) -> contextlib.AbstractContextManager[None]:
        """Packets vanish, both ways."""
        return _rules([name], input="iifname eth0 drop", output="oifname eth0 drop")

    def refusing(self, name: str) -> contextlib.AbstractContextManager[None]:
        """Connections are reset. That is harsher than a short cut, which TCP would ride out."""
        return _rules([name], input="iifname eth0 meta l4proto tcp reject with tcp reset")

    def lossy(self, percent: int) -> contextlib.AbstractContextManager[None]:
        return _rules(list(NAMES), input=f"iifname eth0 numgen random mod 100 < {percent} drop")

    @contextlib.contextmanager
    def delayed(self, name: str, milliseconds: int) -> Iterator[None]:
        """Puts wirefilter in a host's link, with this delay each way."""
        _bridge("far")
        with contextlib.ExitStack() as stack:

            def run(*command: object) -> None:
                pipes = {"stdin": subprocess.PIPE} | dict.fromkeys(("stdout", "stderr"), DEVNULL)
                stack.callback(
                    stack.enter_context(subprocess.Popen(map(str, command), **pipes)).kill
                )

            for bridge in ("switch", "far"):
                run("vde_switch", "--hub", "--tap", f"tap-{bridge}", "--sock", f"/run/{bridge}")
                wait_until(lambda b=bridge: f"tap-{b}" in call("ip", "link"), "vde_switch", 20)
                call("ip", "link", "set", f"tap-{bridge}", "master", bridge, "up")
            run("wirefilter", "--vde-plug", "/run/switch:/run/far", "--delay", milliseconds)
            call("ip", "link", "set", name, "master", "far")
            stack.callback(call, "ip", "link", "delete", "far")
            stack.callback(call, "ip", "link", "set", name, "master", "switch")
            yield


def _bridge(name: str) -> None:
    call("ip", "link", "add", name, "type", "bridge")
    call("ip", "link", "set", name, "up")


@contextlib.contextmanager
def _rules(names: list[str], **by_hook: str) -> Iterator[None]:
    chains = "".join(
        f"chain {hook} {{ type filter hook {hook} priority 0; {rule}; }}\n"
        for hook, rule in by_hook.items()
    )
    for name in names:
        call("ip", "netns", "exec", name, "nft", "-f", "-", text=f"table ip fault {{\n{chains}}}\n")
    try:
        yield
    finally:
        for name in names:
            call("ip", "netns", "exec", name, "nft", "delete table ip fault")
