import contextlib
import json
import re
import sys
import tomllib
from http.client import HTTPConnection

import pytest
import yaml

from tests.deploy import support
from tests.deploy.support import DEPLOY, ROOT

pytestmark = pytest.mark.slow
SERVICES = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]


def interpolated(text):
    """What Compose makes of a value when no variable is set."""
    return re.sub(r"\$\$|\$\{\w+:-(.*?)\}", lambda m: "$" if m[1] is None else m[1], text)


def status(port, path, **headers):
    with contextlib.closing(HTTPConnection("127.0.0.1", port, timeout=30)) as connection:
        connection.request("GET", path, headers=headers)
        return connection.getresponse().status


def test_compose_accepts_the_file_and_publishes_only_on_loopback():
    command = [support.program("docker-compose"), "config", "--format", "json"]
    env = support.environment(WORKER_MEMORY_GB=3, WORKERS=5)
    services = json.loads(support.output(command, env, cwd=ROOT))["services"]
    assert {s["image"] for s in services.values()} == {"streamrff:local"}
    assert {p["host_ip"] for s in services.values() for p in s.get("ports", [])} == {"127.0.0.1"}
    for service in services.values():
        assert service["healthcheck"]["test"] and int(service["mem_limit"]) >= 2**30
        assert {"data": "/data"}.items() <= {
            v["source"]: v["target"] for v in service["volumes"]
        }.items()
    worker = services["worker"]
    assert worker["scale"] == 5 and "ports" not in worker
    assert (int(worker["mem_limit"]), worker["environment"]["WORKER_MEMORY"]) == (3 * 2**30, "3GiB")


def test_the_dockerfile_parses_drops_root_and_copies_what_the_context_holds():
    parser = support.package("dockerfile")
    steps = [
        (s.cmd.upper(), s.flags, s.value) for s in parser.parse_file(str(DEPLOY / "Dockerfile"))
    ]
    assert {name.lower() for name, _, _ in steps} <= {name.lower() for name in parser.all_cmds()}
    # The two images, for GPU workers and for all the rest, each end by dropping root.
    ends = [steps[i - 1] for i, step in enumerate(steps) if step[0] == "FROM"][-1:] + steps[-1:]
    assert [(name, value) for name, _, value in ends] == [("USER", ("1000:1000",))] * 2
    assert [value for name, _, value in steps if name == "FROM"][-2:] == [
        ("base", "AS", "gpu"),
        ("base",),
    ]
    allowed = re.findall(r"^!(.+)", (ROOT / ".dockerignore").read_text(), re.MULTILINE)
    for name, flags, value in steps:
        if name == "COPY" and not any(flag.startswith("--from") for flag in flags):
            for source in value[:-1]:
                assert (ROOT / source).exists()
                assert any(entry == source or entry.startswith(f"{source}/") for entry in allowed)
    text = (DEPLOY / "Dockerfile").read_text()
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert set(",".join(re.findall(r'"\.\[(.+)\]"', text)).split(",")) <= set(
        project["optional-dependencies"]
    )
    assert len(set(re.findall(r"python:?(3\.\d+)", text))) == 1


@contextlib.contextmanager
def started(name, folder, **addresses):
    """The service's own command, once its own health check passes."""
    service, port = SERVICES[name], support.free_port()
    settings = {key: interpolated(value) for key, value in service["environment"].items()}
    settings |= {"LISTEN_HOST": "127.0.0.1", "HTTP_PORT": port, "PYTHONPATH": DEPLOY, **addresses}
    env = support.environment(**settings)
    check = ["sh", "-c", interpolated(service["healthcheck"]["test"][1])]
    assert support.run(check, env).returncode == 1
    command = [interpolated(part) for part in service["command"]]
    with support.service(command, env, folder / f"{name}-{port}.log", cwd=folder) as process:
        support.wait_until(lambda: support.run(check, env).returncode == 0, process)
        assert support.listening_hosts(process) == {"127.0.0.1"}
        yield port


def test_a_fit_through_the_services_equals_a_local_one(tmp_path, undisturbed):
    port = support.free_port()
    address = {"DASK_SCHEDULER_ADDRESS": f"tcp://127.0.0.1:{port}"}
    with (
        started("scheduler", tmp_path, SCHEDULER_PORT=port),
        started("worker", tmp_path, **address),
        started("worker", tmp_path, **address),
    ):
        command = [sys.executable, "-c", support.FIT, tmp_path / "fit.npz", 2]
        support.output(command, support.environment(**address))
    support.assert_same_fit(tmp_path / "fit.npz", undisturbed, "tcp", 2)


def test_jupyter_needs_a_token_even_when_none_is_set(tmp_path):
    support.program("jupyter-lab")
    (tmp_path / "notebooks").mkdir()
    (tmp_path / "notebooks" / "present.txt").touch()
    # The image has its own user, but tests may run as root.
    (tmp_path / "jupyter_server_config.json").write_text('{"ServerApp": {"allow_root": true}}')
    folders = {"HOME": tmp_path, "JUPYTER_CONFIG_DIR": tmp_path, "JUPYTER_RUNTIME_DIR": tmp_path}
    with started("jupyter", tmp_path, **folders) as port:
        listing = support.output(["jupyter", "server", "list"], support.environment(**folders))
        token = re.search(r"token=(\w+)", listing)[1]
        assert status(port, "/api/contents/present.txt") == 403
        assert status(port, "/api/contents/present.txt", Authorization=f"token {token}") == 200
