"""The one rule that turns paths, folders, globs and archives into files, each of them once."""

import dataclasses
import enum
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
_MOST_NAMED = 5


class _Claim(enum.IntEnum):
    """How sure it is that a file was meant. Of each path, only the surest files are read."""

    POSSIBLE = 0  # neither its name nor its contents say
    LIKELY = 1  # holds data, but is not named as data
    SURE = 2


def find_files(
    paths: Path | Sequence[Path], storage_options: dict[str, Any] | None = None
) -> tuple[str, list[File]]:
    """The format (zarr, npy, netcdf, parquet or csv) and the files, in natural order of name."""
    given = [os.fspath(p) for p in ([paths] if isinstance(paths, str | os.PathLike) else paths)]
    if not given:
        raise ValueError("The list of paths is empty. Give at least one.")
    search = _Search(storage_options, several=len(set(given)) > 1)
    files = search.each_once([f for path in dict.fromkeys(given) for f in search.files_of(path)])
    if not files:
        raise search.no_data(paths)
    if skipped := search.report(files):
        cure = "If they should count, name, copy or convert them; if not, move them away."
        warn(f"{skipped} {cure}")

    by_ending = {file.name.rpartition(".")[2].lower(): file for file in reversed(files)}
    kinds = {"zarr" if _is_folder(f) else formats.format_of(f): f for f in by_ending.values()}
    if len(kinds) > 1:
        examples = " and ".join(file.name for file in kinds.values())
        raise ValueError(
            f"{paths} mixes formats: {examples}. Choose one with a glob, like '*.csv'."
        )
    return next(iter(kinds)), files


class _Search:
    def __init__(self, storage_options: dict[str, Any] | None, *, several: bool) -> None:
        self._options, self._several = storage_options, several
        self._tables: dict[str, DeltaTable | None] = {}
        self._skipped: dict[str, str] = {}  # files that look like data, and why they are not read
        self._named = ""  # the folder that the current path names, before any wildcard

    def files_of(self, path: str) -> list[File]:
        top = File.at(path, self._options)
        top.fs.invalidate_cache()
        start, pattern = _split(top)
        is_folder = not start.path or _is_folder(start)
        if pattern and not is_folder and start.fs.exists(start.path) and formats.is_archive(start):
            start, is_folder = open_archive(start), True
        self._named = start.path

        if pattern:
            found = dict(self._matches(start, pattern, ())) if is_folder else {}
            if not found and not self._skipped:
                raise FileNotFoundError(f"There is no file or directory at {path}.")
            order = sorted(found, key=lambda file: natural_order(file.path))
            anything = not pattern[-1].strip("*")
            claims = [c for f in order for c in self._match(f, found[f], anything, pattern[-1])]
        elif is_folder or self._several:
            claims = list(self._match(start, is_folder, False, ""))
        else:  # a single file is what it is, even inside a table
            claims = list(self._file(start, _Claim.SURE))

        best = max((claim for _, claim in claims), default=None)
        for file, claim in claims:
            if claim is _Claim.LIKELY and claim is not best:
                self._skipped[file.path] = "not named like the other data files"
        chosen = [file for file, claim in claims if claim is best and (claim or pattern)]
        if best is _Claim.LIKELY:
            chosen = [f for file in chosen for f, c in self._file(file, _Claim.SURE) if c]
        if not chosen and not (self._several and self._skipped):
            raise self.no_data(path)
        return [
            dataclasses.replace(f, below=f.below or f.path[len(self._named) :].lstrip("/"))
            for f in chosen
        ]

    def each_once(self, files: list[File]) -> list[File]:
        """Of several ways to one file, the first that is not a link."""
        identities = [_identity(file) for file in files]
        kept: dict[Any, File] = {}
        for file, identity in zip(files, identities, strict=True):
            if identity not in kept or (_is_link(kept[identity]) and not _is_link(file)):
                kept[identity] = file
        for file, identity in zip(files, identities, strict=True):
            other = kept[identity]
            # Stores that deduplicate link files that are only equal, and which both count.
            if (
                other is not file
                and _place(file) != _place(other)
                and _is_link(file) == _is_link(other)
            ):
                self._skipped[file.path] = f"the same file as {other.path}"
        once = [f for f, identity in zip(files, identities, strict=True) if kept[identity] is f]
        by_path = {file.path: file for file in once}
        copies = set()
        for file in once:
            archive = file.fs.archive if isinstance(file, Member) else file
            plain = by_path.get(formats.COMPRESSED_NAME.sub("", archive.path), file)
            if plain is not file and formats.head_of(plain, 2**20) == formats.head_of(file, 2**20):
                self._skipped[file.path] = f"a compressed copy of {plain.name}"
                copies.add(file)
        return [file for file in once if file not in copies]

    def report(self, read: Sequence[File]) -> str:
        taken = {f.path for f in read} | {f.fs.archive.path for f in read if isinstance(f, Member)}
        skipped = [f"{path} ({why})" for path, why in self._skipped.items() if path not in taken]
        more = ", ..." * (len(skipped) > _MOST_NAMED)
        listing = ", ".join(skipped[:_MOST_NAMED]) + more
        return listing and f"Skipped {len(skipped):,} file(s) that look like data: {listing}."

    def no_data(self, path: Any) -> ValueError:
        return ValueError(
            f"{path} holds no data. Give Zarr, NetCDF, HDF5, .npy, Parquet or CSV files. "
            f"{self.report([])}".strip()
        )

    def _matches(
        self, folder: File, pattern: list[str], above: tuple[Any, ...]
    ) -> Iterator[tuple[File, bool]]:
        """What a glob matches in a folder, and whether each match is a folder."""
        part, rest = pattern[0], pattern[1:]
        if part == "**" and rest in ([], ["*"]):
            yield folder, True
            return
        if (identity := _identity(folder)) in above:  # a link to a folder that holds it
            return
        if not glob.has_magic(part):
            child = folder.child(part)
            entries = [(child, child.fs.isdir(child.path))] if child.fs.exists(child.path) else []
        else:
            entries = _entries(folder)
        if part == "**":
            if any(file.name in formats.ZARR_MARKERS for file, _ in entries):
                return
            yield from self._matches(folder, rest, above)
            part, rest, above = "*", pattern, (*above, identity)
        for file, is_folder in entries:
            if not fnmatch.fnmatchcase(file.name, part) or (rest and not is_folder):
                continue
            if _is_hidden(file.name) and not part.startswith((".", "_")):
                self._pass_over(file, is_folder)
            elif rest:
                yield from self._matches(file, rest, above)
            else:
                yield file, is_folder

    def _match(
        self, file: File, is_folder: bool, anything: bool, part: str
    ) -> Iterator[tuple[File, _Claim]]:
        """A path or a glob's match. ``anything`` says that the glob ended in a bare wildcard."""
        if table := self._table_above(file):
            live = table.files_under(file, self._named)
            if not (live or part or is_folder):
                self._skipped[file.path] = "no longer part of its Delta table"
            yield from ((each, _Claim.SURE) for each in live)
        elif is_folder:
            for each, claim in self._folder(file, ()):
                wanted = part == "**" and claim is _Claim.LIKELY
                yield from self._file(each, _Claim.SURE) if wanted else [(each, claim)]
        elif (own := self._claim(file) if anything else _Claim.SURE) is not None:
            yield from self._file(file, _Claim.SURE if own else own)

    def _folder(self, folder: File, above: tuple[Any, ...]) -> Iterator[tuple[File, _Claim]]:
        if (identity := _identity(folder)) in above:
            return
        if _is_web_zarr(folder):
            yield folder, _Claim.SURE
            return
        entries = _entries(folder)
        names = {file.name for file, _ in entries}
        if names.intersection(formats.ZARR_MARKERS):
            yield folder, _Claim.SURE
        elif table := table_at(folder, names):
            yield from ((file, _Claim.SURE) for file in table.files_under(folder, self._named))
        else:
            for file, is_folder in entries:
                if _is_hidden(file.name):
                    self._pass_over(file, is_folder)
                elif is_folder:
                    yield from self._folder(file, (*above, identity))
                elif (claim := self._claim(file)) is not None:
                    yield from self._file(file, claim)

    def _file(self, file: File, claim: _Claim) -> Iterator[tuple[File, _Claim]]:
        """The file, or the members of an archive."""
        if claim is not _Claim.SURE:
            yield file, claim
        elif not file.fs.exists(file.path):
            self._skipped[file.path] = "a broken link"
        elif file.size() == 0:
            self._skipped[file.path] = "empty"
        elif _may_be_archive(file) and formats.is_archive(file):
            members = list(self._folder(open_archive(file), ()))
            best = max((claim for _, claim in members), default=None)
            if not members:
                self._skipped[file.path] = "an archive with no data that can be read"
            for member, own in members:  # an archive's best members are what it was meant for
                yield member, _Claim.SURE if own is best else own
        else:
            yield file, claim

    def _claim(self, file: File) -> _Claim | None:
        """None for a file that is never read unless it is named."""
        if formats.DATA_NAME.search(file.name):
            return _Claim.SURE
        if formats.FOREIGN_NAME.search(file.name):
            self._skipped[file.path] = "a format that is not read"
            return None
        if formats.ARCHIVE_NAME.search(file.name):
            # Beside data on a disk, it is often the download that the data came from.
            return _Claim.SURE if isinstance(file, Member) else _Claim.LIKELY
        if not formats.may_be_data(file):
            return None
        if not formats.looks_like_data(file):
            return _Claim.POSSIBLE
        # Hive and Impala write Parquet files with no ending.
        bare = "." not in file.name and file.read(0, 4) == b"PAR1"
        return _Claim.SURE if bare else _Claim.LIKELY

    def _pass_over(self, file: File, is_folder: bool) -> None:
        if _SCRATCH.fullmatch(file.name) or (is_folder and file.name.startswith(".")):
            return
        for path in [file.path, *(file.fs.find(file.path) if is_folder else ())]:
            if formats.DATA_NAME.search(path):
                self._skipped[path] = f"{file.name} starts with {file.name[0]!r}"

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


def _entries(folder: File) -> list[tuple[File, bool]]:
    """A folder's contents in natural order, and whether each is a folder."""
    if folder.path.count("/") > MOST_LEVELS:
        raise too_deep(f"The folder {folder.path[:100]}...")
    entries = {}
    for info in folder.fs.ls(folder.path or folder.fs.root_marker, detail=True):
        path = info["name"].rstrip("/")
        if path != folder.path and path.startswith(folder.path):
            is_folder = folder.fs.isdir(path) if info.get("islink") else info["type"] == "directory"
            entries[path] = dataclasses.replace(folder, path=path), is_folder
    return [entries[path] for path in sorted(entries, key=natural_order)]


def _is_hidden(name: str) -> bool:
    """As Spark has it: _key=value is a partition."""
    return name.startswith(".") or (name.startswith("_") and "=" not in name)


def _is_web_zarr(folder: File) -> bool:
    """A web server need not list its folders."""
    markers = (folder.child(marker).path for marker in formats.ZARR_MARKERS)
    return folder.is_web and "?" not in folder.path and any(map(folder.fs.exists, markers))


def _may_be_archive(file: File) -> bool:
    """Any text file may be one, whatever its name. Binary formats are spared the look."""
    named = formats.DATA_NAME.search(file.name) and not formats.COMPRESSED_NAME.search(file.name)
    return not named or file.name.lower().endswith("sv")


def _identity(file: File) -> Any:
    if file.is_local and (status := os.stat(file.path or "/")).st_ino:
        return status.st_dev, status.st_ino
    if isinstance(file, Member):
        return _identity(file.fs.archive), file.path[len(file.fs.archive.path) :]
    return file.fs.unstrip_protocol(file.path)


def _place(file: File) -> tuple[str, str] | None:
    """The entry in a folder, however the way there is spelt."""
    return (os.path.realpath(file.parent.path), file.name) if file.is_local else None


def _is_link(file: File) -> bool:
    """Whether the way from the named folder to the file leads through a symbolic link."""
    tail = f"/{file.below or file.name}"
    return file.is_local and not os.path.realpath(file.path).replace(os.sep, "/").endswith(tail)
