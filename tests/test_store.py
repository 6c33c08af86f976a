"""Saved files: what they hold, and that no accident leaves a wrong one."""

import dataclasses
import errno
import itertools
import json
import os
import subprocess
import sys

import numpy as np
import pytest
import zarr
from botocore.exceptions import EndpointConnectionError, NoCredentialsError

from streamrff.core.saved import fingerprint
from streamrff.core.scaling import Scaling
from streamrff.storage import store
from streamrff.storage.store import Store, StoreError

OLD = {"a": np.arange(5.0), "b": np.eye(2)}
NEW = {"a": np.arange(7.0), "b": np.eye(3)}


def files(path):
    return sorted(p for p in path.rglob("*") if p.is_file())


@pytest.mark.parametrize("url", ["{}/s.zarr", "memory://{}/s.zarr"])
def test_every_kind_of_value_comes_back(tmp_path, url):
    value = {
        "record": Scaling(np.array([1.5]), np.array([2.0]), np.array([True])),
        3: (None, True, 2**70, float("inf"), "é<b>", [1.0]),
        "arrays": [np.zeros((0, 3)), np.array(2j), np.array(["a", None]), np.array(["x"])],
        "dates": np.array(["2024-02-29"], "datetime64[us]"),
    }
    saved = Store(url.format(tmp_path))
    saved.write("thing", OLD)
    saved.write("thing", value)
    assert fingerprint(saved.read()) == fingerprint(("thing", value))


def test_zarr_opens_the_group(tmp_path):
    Store(tmp_path / "s").write("thing", NEW)
    group = zarr.open_group(tmp_path / "s", mode="r")
    header = group.attrs["streamrff"]
    assert header["format"] == 3
    np.testing.assert_array_equal(group[header["group"]]["1"][:], np.eye(3))


@pytest.mark.parametrize(("size", "shrinks"), [(2**17, True), (2**21 + 1, False)])
def test_arrays_are_compressed_unless_they_are_large(tmp_path, size, shrinks):
    values = np.arange(size) % 100 / 8
    Store(tmp_path).write("thing", values)
    assert (sum(p.stat().st_size for p in files(tmp_path)) < values.nbytes / 4) == shrinks
    np.testing.assert_array_equal(Store(tmp_path).read()[1], values)
    group = zarr.open_group(tmp_path, mode="r")
    np.testing.assert_array_equal(group[group.attrs["streamrff"]["group"]]["0"][:], values)


@pytest.mark.parametrize("harm", ["lose", "change"])
def test_any_array_file_lost_or_changed_is_damage(tmp_path, harm):
    Store(tmp_path).write("thing", NEW)
    victims = [p for p in files(tmp_path) if not p.parent.name.startswith("arrays-")]
    assert len(victims) == 5
    for victim in victims:
        content = victim.read_bytes()
        if harm == "lose":
            victim.unlink()
        else:
            victim.write_bytes(
                content.replace(b"thing", b"thinG", 1)
                if victim.parent == tmp_path
                else content[:-1] + b"\x01"
            )
        with pytest.raises(StoreError, match="damaged"):
            Store(tmp_path).read()
        victim.write_bytes(content)


def test_a_foreign_folder_or_file_is_left_alone(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    zarr.create_array(tmp_path / "data.zarr", data=np.ones(3))
    before = files(tmp_path)
    for path in (tmp_path, tmp_path / "notes.txt", tmp_path / "data.zarr"):
        with pytest.raises(StoreError, match="not a streamrff file"):
            Store(path).write("thing", NEW)
        with pytest.raises(StoreError, match="not a streamrff file"):
            Store(path).read()
    assert files(tmp_path) == before


def rewrite(path, **changes):
    """Change the header, keeping its checksum right."""
    root = json.loads((path / "zarr.json").read_text())
    header = root["attributes"]["streamrff"]
    del header["sha256"]
    header |= changes
    header["sha256"] = store._digest(store._json(header))
    (path / "zarr.json").write_text(json.dumps(root))


def test_a_file_can_name_only_registered_records(tmp_path):
    Store(tmp_path).write("thing", NEW)
    rewrite(tmp_path, content={"record": "os.mkdir", "fields": {"path": str(tmp_path / "made")}})
    with pytest.raises(StoreError, match="unknown kind of record"):
        Store(tmp_path).read()
    assert not (tmp_path / "made").exists()


def test_a_later_format_asks_for_an_upgrade(tmp_path):
    Store(tmp_path).write("thing", NEW)
    rewrite(tmp_path, format=4)
    with pytest.raises(StoreError, match="format 4.*Upgrade"):
        Store(tmp_path).read()


KILLED_SAVES = """
import os, signal, sys, numpy as np
from streamrff.storage.store import Store

def save(path, fatal):
    steps = iter(range(10**6))
    def hook(event, arguments):
        changes = event in ("open", "os.mkdir", "os.rename", "os.remove", "os.rmdir")
        if changes and next(steps) == fatal:
            os.kill(os.getpid(), signal.SIGKILL)
    sys.addaudithook(hook)
    Store(path).write("thing", {"a": np.arange(7.0), "b": np.eye(3)})

for fatal in range(1000):
    Store(f"{sys.argv[1]}/old-{fatal}").write("thing", {"a": np.arange(5.0), "b": np.eye(2)})
    statuses = []
    for name in ("old", "first"):
        if not os.fork():
            save(f"{sys.argv[1]}/{name}-{fatal}", fatal)
            os._exit(0)
        statuses.append(os.wait()[1])
    if not any(statuses):
        break
"""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_save_killed_at_any_step_leaves_a_whole_file(tmp_path):
    subprocess.run([sys.executable, "-c", KILLED_SAVES, tmp_path], check=True)
    found = [fingerprint(Store(path).read()[1]) for path in tmp_path.glob("old-*")]
    assert set(found) == {fingerprint(OLD), fingerprint(NEW)}
    assert found.count(fingerprint(OLD)) > 10
    for path in tmp_path.glob("first-*"):
        if Store(path).kind() is None:
            with pytest.raises(StoreError, match="never finished"):
                Store(path).read()
        else:
            assert fingerprint(Store(path).read()[1]) == fingerprint(NEW)
    for path in tmp_path.iterdir():  # the next save succeeds, and clears up
        Store(path).write("thing", NEW)
        assert len(list(path.iterdir())) == 2


def test_a_full_disk_fails_the_save_and_keeps_the_earlier_file(tmp_path, monkeypatch):
    Store(tmp_path).write("thing", OLD)
    for room in range(5):  # two files for each array, and the header
        left = iter(range(room))

        def fsync(descriptor, left=left):
            if next(left, None) is None:
                os.ftruncate(descriptor, 1)
                raise OSError(errno.ENOSPC, "No space left on device")

        monkeypatch.setattr(os, "fsync", fsync)
        with pytest.raises(OSError, match="No space"):
            Store(tmp_path).write("thing", NEW)
        assert fingerprint(Store(tmp_path).read()[1]) == fingerprint(OLD)


def failing(patch, name, errors):
    function = getattr(store, name)

    def flaky(*arguments):
        if error := next(errors, None):
            raise error
        return function(*arguments)

    patch.setattr(store, name, flaky)


def test_a_save_and_a_load_outlast_an_outage(tmp_path, monkeypatch, pauses):
    down = [None, EndpointConnectionError(endpoint_url="s3"), None, ConnectionResetError()]
    failing(monkeypatch, "_put", writes := iter(down))
    failing(monkeypatch, "_read_array", reads := iter(down[1:]))
    Store(tmp_path).save("thing", NEW)
    assert fingerprint(Store(tmp_path).read()[1]) == fingerprint(NEW)
    assert [*writes, *reads] == []


@pytest.mark.parametrize(
    ("error", "seconds"), [(NoCredentialsError(), 0), (ConnectionResetError(), 60)]
)
def test_a_save_waits_a_minute_for_a_network_and_not_for_what_will_not_pass(
    tmp_path, monkeypatch, pauses, error, seconds
):
    Store(tmp_path).save("thing", OLD)
    failing(monkeypatch, "_put", itertools.repeat(error))
    with pytest.raises(type(error)):
        Store(tmp_path).save("thing", NEW)
    assert sum(pauses) == pytest.approx(seconds, rel=0.1)
    assert fingerprint(Store(tmp_path).read()[1]) == fingerprint(OLD)


def test_a_new_field_at_its_default_leaves_older_fingerprints_valid():
    before = dataclasses.make_dataclass("Design", ["size"])
    after = dataclasses.make_dataclass("Design", ["size", ("rate", float, 0.5)])
    assert fingerprint(before(3)) == fingerprint(after(3)) != fingerprint(after(3, 0.25))
