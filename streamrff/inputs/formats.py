"""What a file holds, judged by its name and its first bytes."""

import lzma
import re
import zlib

from streamrff.inputs.files import File, compression_of

ZARR_MARKERS = ("zarr.json", ".zarray", ".zgroup")
ZIP_MAGIC = (b"PK\x03\x04", b"PK\x05\x06")
DAMAGE = (EOFError, OSError, lzma.LZMAError, zlib.error)

_MAGIC = {
    b"PAR1": "parquet",
    b"\x93NUMPY": "npy",
    b"\x89HDF": "netcdf",
    b"CDF\x01": "netcdf",
    b"CDF\x02": "netcdf",
    b"CDF\x05": "netcdf",
}
_COMPRESSED = r"\.(?:gz|gzip|bz2|xz|zst|zstd)"
_ARCHIVE = rf"\.(?:zip|tar(?:{_COMPRESSED})?|tgz|tbz2?|txz)"
_BINARY = r"\.(?:parquet|parq|pq|npy|zarr|nc[34]?|netcdf|cdf|h5|hdf5?|he5)"
_FOREIGN = r"\.(?:xls[xmb]?|ods|npz|jsonl|ndjson|feather|arrow|orc|avro|gri?b2?|dta|sav|7z|rar|lz4)"

COMPRESSED_NAME = re.compile(rf"(?:{_ARCHIVE}|{_COMPRESSED})$", re.I)
ARCHIVE_NAME = re.compile(rf"{_ARCHIVE}$", re.I)
DATA_NAME = re.compile(
    rf"(?:{_BINARY}|\.parquet\.(?:gzip|snappy)|\.[ct]sv(?:{_ARCHIVE}|{_COMPRESSED})?)$", re.I
)
# Data, in a format that is not read.
FOREIGN_NAME = re.compile(rf"{_FOREIGN}(?:{_COMPRESSED})?$", re.I)
_UNREAD_NAME = re.compile(rf"(?:{_FOREIGN}|\.(?:json|pkl|pickle))(?:{_COMPRESSED})?$", re.I)
_NOT_DATA_NAME = re.compile(
    r"^(?:readme|licen[cs]e|copying|notice|changelog|requirements)\b"
    r"|\.(?:md|rst|html?|xml|ya?ml|toml|py|r|sh|ipynb|log|crc|md5|sha\d*|png|jpe?g|pdf)$",
    re.I,
)
_QUOTED = re.compile(rb'"[^"]*"')
_NUMBER = re.compile(rb"[-+]?\d*[.,]?\d+([eE][-+]?\d+)?")
_HEAD_BYTES = 2**14


def head_of(file: File, size: int = _HEAD_BYTES) -> bytes:
    """The first bytes, decompressed."""
    head = file.read(0, max(size, 10)) if file.size() != 0 else b""
    if (compression := compression_of(head)) is None:
        return head[:size]
    try:
        with file.open(compression) as stream:
            return stream.read(size)
    except DAMAGE as error:
        raise ValueError(
            f"{file.path} is damaged ({error}). Restore it, or leave it out."
        ) from None


def binary_format(head: bytes) -> str | None:
    return next((name for magic, name in _MAGIC.items() if head.startswith(magic)), None)


def is_archive(file: File) -> bool:
    if _UNREAD_NAME.search(file.name):  # spreadsheets and .npz are zip files
        return False
    head = head_of(file, 264)
    return head.startswith(ZIP_MAGIC) or head[257:] in (b"ustar\x000", b"ustar  ")


def may_be_data(file: File) -> bool:
    """False for what is named as notes, code, settings or checksums."""
    return not (_UNREAD_NAME.search(file.name) or _NOT_DATA_NAME.search(file.name))


def looks_like_data(file: File) -> bool:
    """For a file whose name does not say: a known format, or lines of equally many fields."""
    try:
        head = head_of(file)
    except (OSError, ValueError):
        return False
    if binary_format(head):
        return True
    if head.startswith((b"\xff\xfe", b"\xfe\xff")):
        head = head.decode("utf-16", "ignore").encode()
    lines = [line for line in head.splitlines() if line.strip()]
    lines = (lines[:-1] if len(head) == _HEAD_BYTES and len(lines) > 1 else lines)[-10:]
    lines = [
        _QUOTED.sub(lambda cell: re.sub(rb'[",;\t| ]', b"", cell[0]) or b"-", line)
        for line in lines
    ]
    for delimiter in (b",", b";", b"\t", b"|", None):
        rows = [line.split(delimiter) for line in lines]
        if rows and len(set(map(len, rows))) == 1:
            numbers = [any(_NUMBER.fullmatch(cell.strip()) for cell in row) for row in rows]
            delimited = delimiter is not None and len(rows[0]) > 1 and len(rows) > 2
            if delimited or 2 * sum(numbers) >= len(rows) > 1:
                return True
    return False


def format_of(file: File) -> str:
    """npy, netcdf, parquet or csv."""
    if found := binary_format(file.read(0, 8)):
        return found
    if named := re.search(rf"{_BINARY}$", file.name, re.I):
        raise ValueError(f"{file.path} is damaged, or is not the {named.group()} file it is named.")
    if _UNREAD_NAME.search(file.name):
        raise ValueError(f"{file.path} is in a format that is not read. Save it as CSV or Parquet.")
    if binary_format(head_of(file, 8)):
        raise ValueError(f"{file.path} is compressed as a whole, as only CSV may be. Unpack it.")
    return "csv"
