"""The one rule that turns paths, folders, globs and archives into files, each of them once."""

import dataclasses
import fnmatch
import glob
import os
import re
from collections.abc import Iterator, Sequence
from typing import Any

from streamrff.core.nesting import MOST_LEVELS, too_deep
from streamrff.core.notices import warn
from streamrff.inputs import formats
from streamrff.inputs.archives import Member, open_archive
from streamrff.inputs.files import File, natural_order
from streamrff.inputs.lakehouse import DeltaTable, table_at
from streamrff.storage.store import Path

# What writers and systems keep beside the data. Its contents are copies, drafts or logs.
_SCRATCH = re.compile(
    r"_(temporary|tmp|delta_log|change_data|spark_metadata|impala_insert_staging).*|__.*|\._.*"
)


def find_files(
    paths: Path | Sequence[Path], storage_options: dict[str, Any] | None = None
) -> tuple[str, list[File]]:
    """The format (zarr, npy, netcdf, parquet or csv) and the files, in natural order of name."""
    given = [os.fspath(p) for p in ([paths] if isinstance(paths, str | os.PathLike) else paths)]
    if not given:
        raise ValueError("The list of paths is empty. Give at least one.")
    search, several = _Search(), len(set(given)) > 1
    tops = [File.at(path, storage_options) for path in dict.fromkeys(given)]
    files = search.each_once([file for top in tops for file in search.files_of(top, several)])
    if not files:
        raise search.no_data(paths)
    if skipped := search.report(files):
        warn(f"{skipped} If they should count, name, copy or convert them; if not, move them away.")
    by_ending = {file.name.rpartition(".")[2].lower(): file for file in reversed(files)}
    kinds = {"zarr" if _is_folder(f) else formats.format_of(f): f for f in by_ending.values()}
    if len(kinds) > 1:
        examples = " and ".join(file.name for file in kinds.values())
        raise ValueError(
            f"{paths} mixes formats: {examples}. Choose one with a glob, like '*.csv'."
        )
    return next(iter(kinds)), files


class _Search:
    def __init__(self) -> None:
        self._tables: dict[str, DeltaTable | None] = {}
        self._skipped: dict[str, str] = {}  # files that look like data, and why they are not read
        self._named = ""  # the folder that the current path names, before any wildcard

    def files_of(self, top: File, several: bool) -> list[File]:
        top.fs.invalidate_cache()
        start, pattern = _split(top)
        is_folder = not start.path or _is_folder(start)
        if pattern and not is_folder and start.fs.exists(start.path) and formats.is_archive(start):
            start, is_folder = open_archive(start), True
        self._named, found = start.path, {start: is_folder}
        if pattern:
            found = dict(self._matches(start, pattern, ())) if is_folder else {}
            if not (found or self._skipped):
                raise FileNotFoundError(f"There is no file or directory at {top.path}.")
        files, last = list[File](), pattern[-1] if pattern else ""
        for file in sorted(found, key=lambda file: natural_order(file.path)):
            # A single file is what it is, even inside a table.
            if (pattern or found[file] or several) and (table := self._table_above(file)):
                files += (live := table.files_under(file, self._named))
                if not (live or pattern or found[file]):
                    self._skipped[file.path] = "no longer part of its Delta table"
            elif found[file]:
                files += self._folder(file, take_all=last == "**")
            elif last not in ("*", "**") or self._is_named_as_data(file) is not None:
                files += self._file(file)
        if not files and not (several and self._skipped):
            raise self.no_data(top.path)
        below = (file.below or file.path[len(self._named) :].lstrip("/") for file in files)
        return [dataclasses.replace(f, below=end) for f, end in zip(files, below, strict=True)]

    def each_once(self, files: list[File]) -> list[File]:
        """Of several ways to one file, the first that is not a link."""
        kept: dict[Any, File] = {}
        for file in sorted(files, key=_is_link):
            other = kept.setdefault(_identity(file), file)
            # Stores that deduplicate link files that are only equal, and which both count.
            if other is not file and _real_path(file) != _real_path(other):
                self._skipped[file.path] = f"the same file as {other.path}"
        by_path = {file.path: file for file in kept.values()}
        once = dict.fromkeys(filter({*kept.values()}.__contains__, files))
        for file in list(once):
            archive = file.fs.archive if isinstance(file, Member) else file
            plain = by_path.get(formats.COMPRESSED_NAME.sub("", archive.path), file)
            if plain != file and formats.head_of(plain, 2**20) == formats.head_of(file, 2**20):
                self._skipped[file.path] = f"a compressed copy of {plain.name}"
                del once[file]
        return list(once)

    def report(self, read: Sequence[File]) -> str:
        taken = {f.path for f in read} | {f.fs.archive.path for f in read if isinstance(f, Member)}
        skipped = [f"{path} ({why})" for path, why in self._skipped.items() if path not in taken]
        listing = ", ".join(skipped[:5]) + ", ..." * (len(skipped) > 5)
        return listing and f"Skipped {len(skipped):,} file(s) that look like data: {listing}."

    def no_data(self, path: Any) -> ValueError:
        cure = "Give Zarr, NetCDF, HDF5, .npy, Parquet or CSV files."
        return ValueError(f"{path} holds no data. {cure} {self.report([])}".strip())

    def _matches(
        self, folder: File, pattern: list[str], above: tuple[Any, ...]
    ) -> Iterator[tuple[File, bool]]:
        """What a glob matches, and whether each is a folder. fsspec's glob follows no links."""
        part, *rest = pattern
        if part == "**" and rest in ([], ["*"]):
            yield folder, True
            return
        if (identity := _identity(folder)) in above:  # a link to a folder that holds it
            return
        if glob.has_magic(part):
            entries = _entries(folder)
        else:
            child = folder.child(part)
            entries = {child: child.fs.isdir(child.path)} if child.fs.exists(child.path) else {}
        if part == "**":
            if any(file.name in formats.ZARR_MARKERS for file in entries):
                return
            yield from self._matches(folder, rest, above)
            part, rest, above = "*", pattern, (*above, identity)
        for file, is_folder in entries.items():
            matches = fnmatch.fnmatchcase(file.name, part) and (is_folder or not rest)
            if matches and (part.startswith((".", "_")) or self._is_visible(file, is_folder)):
                yield from self._matches(file, rest, above) if rest else [(file, is_folder)]

    def _folder(self, folder: File, *, take_all: bool = False) -> Iterator[File]:
        """Its files that are named as data, or if there are none, those that look like data."""
        found = list(self._walk(folder, ()))
        take_all = take_all or not any(is_named for _, is_named, _ in found)
        for file, is_named, is_final in found:
            if is_named or take_all:
                yield from [file] if is_final else self._file(file)
            else:
                self._skipped[file.path] = "not named like the other data files"

    def _walk(self, folder: File, above: tuple[Any, ...]) -> Iterator[tuple[File, bool, bool]]:
        """Each with whether it is named as data, and whether it is a store or a table's file."""
        if (identity := _identity(folder)) in above:
            return
        entries = {} if (is_zarr := _is_web_zarr(folder)) else _entries(folder)
        names = {file.name for file in entries}
        if is_zarr or names.intersection(formats.ZARR_MARKERS):
            yield folder, True, True
        elif table := table_at(folder, names):
            yield from ((file, True, True) for file in table.files_under(folder, self._named))
        else:
            for file in (file for file in entries if self._is_visible(file, entries[file])):
                if entries[file]:
                    yield from self._walk(file, (*above, identity))
                elif (is_named := self._is_named_as_data(file)) is not None:
                    yield file, is_named, False

    def _file(self, file: File) -> list[File]:
        """The file, or the members of an archive."""
        if not file.fs.exists(file.path):
            self._skipped[file.path] = "a broken link"
        elif file.size() == 0:
            self._skipped[file.path] = "empty"
        elif not formats.is_archive(file):
            return [file]
        elif members := list(self._folder(open_archive(file))):
            return members
        else:
            self._skipped[file.path] = "an archive with no data that can be read"
        return []

    def _is_named_as_data(self, file: File) -> bool | None:
        """None for a file that does not look like data either."""
        if formats.DATA_NAME.search(file.name):
            return True
        if formats.FOREIGN_NAME.search(file.name):
            self._skipped[file.path] = "a format that is not read"
        elif formats.ARCHIVE_NAME.search(file.name):
            # Beside data on a disk, it is often the download that the data came from.
            return isinstance(file, Member)
        elif formats.looks_like_data(file):  # Hive and Impala write Parquet with no ending
            return "." not in file.name and file.read(0, 4) == b"PAR1"
        return None

    def _is_visible(self, file: File, is_folder: bool) -> bool:
        """As Spark has it, where _key=value is a partition. Hidden data is reported."""
        name = file.name
        if not (name.startswith(".") or (name.startswith("_") and "=" not in name)):
            return True
        if not (_SCRATCH.fullmatch(name) or (is_folder and name.startswith("."))):
            paths = [file.path, *(file.fs.find(file.path) if is_folder else ())]
            reason = f"{name} starts with {name[0]!r}"
            self._skipped |= dict.fromkeys(filter(formats.DATA_NAME.search, paths), reason)
        return False

    def _table_above(self, file: File) -> DeltaTable | None:
        folder = file.parent
        if not folder.path.strip("/") or file.is_web:
            return None
        if folder.path not in self._tables:
            self._tables[folder.path] = self._table_above(folder) or table_at(folder)
        return self._tables[folder.path]


def _split(top: File) -> tuple[File, list[str]]:
    """The longest start of a path that exists, and the rest: a glob, or a way into an archive."""
    start, rest = top, list[str]()
    while start.path.strip("/") and not (start.fs.exists(start.path) or _is_web_zarr(start)):
        rest.insert(0, start.name)
        if start.parent.path.endswith(":/"):  # a URL has no parent above its host
            break
        start = start.parent
    return start, rest


def _is_folder(file: File) -> bool:
    if file.is_web and not _is_web_zarr(file):  # fsspec takes any page for a folder
        return file.fs.exists(file.path) and "html" in file.fs.info(file.path).get("mimetype", "")
    return file.is_web or file.fs.isdir(file.path)


def _entries(folder: File) -> dict[File, bool]:
    """A folder's contents in natural order, and whether each is a folder."""
    if folder.path.count("/") > MOST_LEVELS:
        raise too_deep(f"The folder {folder.path[:100]}...")
    entries, listing = {}, folder.fs.ls(folder.path or folder.fs.root_marker, detail=True)
    for info in sorted(listing, key=lambda info: natural_order(info["name"].rstrip("/"))):
        if (path := info["name"].rstrip("/")) != folder.path and path.startswith(folder.path):
            is_folder = folder.fs.isdir(path) if info.get("islink") else info["type"] == "directory"
            entries[dataclasses.replace(folder, path=path)] = is_folder
    return entries


def _is_web_zarr(folder: File) -> bool:
    """A web server need not list its folders."""
    markers = (folder.child(marker).path for marker in formats.ZARR_MARKERS)
    return folder.is_web and "?" not in folder.path and any(map(folder.fs.exists, markers))


def _identity(file: File) -> Any:
    if file.is_local and (status := os.stat(file.path or "/")).st_ino:
        return status.st_dev, status.st_ino
    if isinstance(file, Member):
        return _identity(file.fs.archive), file.path[len(file.fs.archive.path) :]
    return file.fs.unstrip_protocol(file.path)


def _real_path(file: File) -> str | None:
    return os.path.realpath(file.path).replace(os.sep, "/") if file.is_local else None


def _is_link(file: File) -> bool:
    """Whether the way from the named folder to the file leads through a symbolic link."""
    return file.is_local and not str(_real_path(file)).endswith(f"/{file.below or file.name}")
