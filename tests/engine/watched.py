"""A Zarr array whose chunk reads are logged, and can be slowed or made to fail, in any process."""

import asyncio
import os
from collections import Counter
from pathlib import Path

import zarr
from zarr.storage import LocalStore as Base


class LocalStore(Base):
    """Files beside the store steer it: ``pause`` holds seconds, and ``fail-N`` fails one read."""

    async def get(self, key, prototype=None, byte_range=None):
        if key.startswith("c/"):
            folder, chunk = Path(self.root).parent, key.split("/")[1]
            if (folder / "pause").exists():
                await asyncio.sleep(float((folder / "pause").read_text() or 0))
            if (folder / f"fail-{chunk}").exists():
                (folder / f"fail-{chunk}").unlink()
                raise ConnectionResetError("the store hung up")
            with open(folder / "reads", "a") as log:
                log.write(f"{chunk} {os.getpid()}\n")
        return await super().get(key, prototype, byte_range)


class Watched:
    def __init__(self, folder, data=None, rows=None):
        self.folder = Path(folder)
        if data is not None:
            zarr.create_array(self.folder / "X.zarr", data=data, chunks=(rows, data.shape[1]))
            self.forget()
        self.array = zarr.open_array(LocalStore(self.folder / "X.zarr", read_only=True), mode="r")

    def log(self):
        lines = (self.folder / "reads").read_text().split("\n")[:-1]
        return [tuple(map(int, line.split())) for line in lines]

    def reads(self):
        return Counter(chunk for chunk, _ in self.log())

    def forget(self):
        (self.folder / "reads").write_text("")

    def slow(self, seconds):
        (self.folder / "pause").write_text(str(seconds))

    def fail_once(self, *chunks):
        for chunk in chunks:
            (self.folder / f"fail-{chunk}").touch()
