"""Who may use what replaces a file. A bucket has its own rules of access."""

import contextlib
import os
import stat
from dataclasses import dataclass
from typing import Any

from fsspec.implementations.local import LocalFileSystem

_ACL = "system.posix_acl_access"


@dataclass(frozen=True)
class Access:
    """Who may use a file or a Zarr node on a disk. By default, its owner alone."""

    file_mode: int = 0o600
    folder_mode: int = 0o700
    owner: int = -1
    group: int = -1
    acl: bytes = b""  # of its files

    @classmethod
    def of(cls, fs: Any, path: str) -> "Access | None":
        """None where there is nothing to replace."""
        file = os.path.join(path, "zarr.json") if os.path.isdir(path) else path
        if not (isinstance(fs, LocalFileSystem) and os.path.exists(file)):
            return None
        status, acl = os.stat(file), b""
        with contextlib.suppress(AttributeError, OSError):
            acl = os.getxattr(file, _ACL)
        mode = stat.S_IMODE(status.st_mode)
        top = mode | (mode & 0o444) >> 2 if file == path else stat.S_IMODE(os.stat(path).st_mode)
        return cls(mode, top, status.st_uid, status.st_gid, acl)

    def grant(self, path: str) -> None:
        """To a file, or to a folder and all in it. The top comes last."""
        if is_folder := os.path.isdir(path):
            for name in os.listdir(path):
                self.grant(os.path.join(path, name))
        mode = self.folder_mode if is_folder else self.file_mode
        for ids in ((self.owner, -1), (-1, self.group)):  # only root may give a file away
            with contextlib.suppress(AttributeError, OSError):
                os.chown(path, *ids)
        if self.group not in (-1, os.stat(path).st_gid):
            mode &= ~0o070  # those rights were another group's
        with contextlib.suppress(OSError):  # some file systems have no permissions
            os.chmod(path, mode)
            if self.acl and not is_folder:
                os.setxattr(path, _ACL, self.acl)
