"""Delta, Iceberg and Hudi tables: folders of Parquet files, of which a log says which count."""

import contextlib
import dataclasses
import re
import urllib.parse
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from streamrff.inputs.files import NO_PARTITION, File, natural_order
from streamrff.inputs.scratch import Scratch

# Reader features that leave the rows of a live file as they are, or that are checked for use.
_DELTA_FEATURES = {
    "columnMapping",
    "deletionVectors",
    "timestampNtz",
    "typeWidening",
    "v2Checkpoint",
    "vacuumProtocolCheck",
    "variantType",
}
_EXPORT = "Export its current rows to Parquet, and give that path."


class MissingDeltaError(ImportError, ValueError):
    """A missing package, and also a refusal of the path."""


@dataclass(frozen=True)
class DeltaTable:
    root: File
    live: dict[str, dict[str, Any]]  # each current file's path, and its partition values
    schema: tuple[tuple[str, str], ...]  # as a File has it. Older files may lack a column

    def files_under(self, place: File, named: str) -> list[File]:
        """The live files at or under ``place``. Partitions in the ``named`` folder are left out."""
        inside = [place.path] if place.path in self.live else []
        if not inside and place.fs.isdir(place.path):
            inside = [path for path in self.live if path.startswith(f"{place.path}/")]
            if lost := set(inside) - set(place.fs.find(place.path)):
                raise ValueError(
                    f"The Delta table {self.root.path} lacks {len(lost)} of its current files, "
                    f"such as {min(lost)}. Restore them."
                )
        fixed = {part.partition("=")[0] for part in named[len(self.root.path) :].split("/")}
        partitions = next(iter(self.live.values()), {})
        schema = tuple(c for c in self.schema if not (c[0] in fixed and c[0] in partitions))
        files = []
        for path in sorted(inside, key=natural_order):
            folders = [
                f"{k}={_as_folder(v)}/" for k, v in self.live[path].items() if k not in fixed
            ]
            below = "".join(folders) + path.rpartition("/")[2]
            files.append(dataclasses.replace(place, path=path, below=below, schema=schema))
        return files


def table_at(folder: File, names: Collection[str] | None = None) -> DeltaTable | None:
    """The table whose top folder this is. ``names`` are its entries, if they are known."""

    def holds(name: str, pattern: str) -> bool:
        inner = folder.child(name).path
        # Folders above the one that was named may be closed to the user.
        with contextlib.suppress(OSError):
            if folder.fs.isdir(inner) if names is None else name in names:
                return any(re.search(pattern, path) for path in folder.fs.ls(inner, detail=False))
        return False

    if holds("_delta_log", r"\.(json|parquet)$"):
        return _delta_table(folder)
    for kind, name, pattern in (
        ("an Iceberg", "metadata", r"\.metadata\.json(\.gz)?$"),
        ("a Hudi", ".hoodie", ""),
    ):
        if holds(name, pattern):
            raise ValueError(
                f"{folder.path} is {kind} table, whose files also hold deleted and replaced rows, "
                f"and its log is not read. {_EXPORT}"
            )
    return None


def _delta_table(root: File) -> DeltaTable:
    try:
        import deltalake
    except ImportError:
        raise MissingDeltaError(
            f"{root.path} is a Delta table, and telling its current rows from deleted ones needs "
            "deltalake. Run: python -m pip install deltalake"
        ) from None
    import pyarrow as pa

    scratch = None if root.is_local else Scratch()
    try:
        table = deltalake.DeltaTable(_copy_log(root, scratch.path) if scratch else root.path)
        unread = _features_not_read(table)
        partitions = table.metadata().partition_columns
        fields = pa.schema(table.schema().to_arrow())
        actions = pa.table(table.get_add_actions(flatten=False))
    except (deltalake.exceptions.DeltaError, OSError) as error:
        reason = str(error).strip().partition("\n")[0][:200]
        raise ValueError(
            f"The log of the Delta table {root.path} cannot be read ({reason}). {_EXPORT}"
        ) from None
    paths = [urllib.parse.unquote(path) for path in actions["path"].to_pylist()]
    if any(re.match(r"/|\w+:/", path) for path in paths):
        unread.append("files outside its folder")
    if unread:
        raise ValueError(
            f"The Delta table {root.path} uses {' and '.join(unread)}, which cannot be read here. "
            f"{_EXPORT}"
        )
    values = actions["partition"].to_pylist() if partitions and paths else [{}] * len(paths)
    live = {root.child(path).path: own or {} for path, own in zip(paths, values, strict=True)}
    return DeltaTable(root, live, tuple((field.name, _kind(field.type)) for field in fields))


def _features_not_read(table: Any) -> list[str]:
    features = set(table.protocol().reader_features or ())
    unread = sorted(features - _DELTA_FEATURES)
    if table.metadata().configuration.get("delta.columnMapping.mode", "none") != "none":
        unread.append("column mapping")
    if "deletionVectors" in features and any(b.num_rows for b in table.deletion_vectors()):
        unread.append("deletion vectors")
    return unread


def _copy_log(root: File, folder: str) -> str:
    """deltalake has its own clients and credentials. With a copy of the log it needs neither."""
    log = root.child("_delta_log").path
    paths = [path for path in root.fs.find(log) if not path.endswith(".crc")]
    whole = [p for p in paths if re.fullmatch(r"/\d{20}\.checkpoint\.parquet", p[len(log) :])]
    start = max(whole, default="")[: len(log) + 21]  # a checkpoint sums up all earlier versions
    paths = [path for path in paths if path >= start and ".." not in path[len(log) :].split("/")]
    root.fs.get(paths, [f"{folder}/_delta_log{path[len(log) :]}" for path in paths])
    return folder


def _kind(of: Any) -> str:
    """The folder 007 looks like a number, and 1e-05 like a word, but the log knows better."""
    from pyarrow import types

    if types.is_integer(of) or types.is_floating(of) or types.is_decimal(of):
        return "numbers"
    return "text" if types.is_string(of) or types.is_large_string(of) else ""


def _as_folder(value: Any) -> str:
    if value is None:
        return NO_PARTITION
    return urllib.parse.quote(str(value).lower() if isinstance(value, bool) else str(value), "")
