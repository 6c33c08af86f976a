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
_BINARY_NAME = re.compile(rf"{_BINARY}$", re.I)
# Data, in a format that is not read.
FOREIGN_NAME = re.compile(rf"{_FOREIGN}(?:{_COMPRESSED})?$", re.I)
_UNREAD_NAME = re.compile(rf"(?:{_FOREIGN}|\.(?:json|pkl|pickle))(?:{_COMPRESSED})?$", re.I)
_NOT_DATA_NAME = re.compile(
    r"^(?:readme|licen[cs]e|copying|notice|changelog|requirements)\b"
    r"|\.(?:md|rst|html?|xml|ya?ml|toml|py|r|sh|ipynb|log|crc|md5|sha\d*|png|jpe?g|pdf)$",
    re.I,
)


def head_of(file: File, size: int) -> bytes:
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
    """Any text file may be one, whatever its name. Spreadsheets and .npz are zip files too."""
    if _UNREAD_NAME.search(file.name) or _BINARY_NAME.search(file.name):
        return False
    head = head_of(file, 264)
    return head.startswith(ZIP_MAGIC) or head[257:] in (b"ustar\x000", b"ustar  ")


def looks_like_data(file: File) -> bool:
    """For a file whose name does not say: a known format, or lines of equally many fields."""
    if _UNREAD_NAME.search(file.name) or _NOT_DATA_NAME.search(file.name):
        return False
    try:
        head = head_of(file, size := 2**14)
    except (OSError, ValueError):
        return False
    if binary_format(head):
        return True
    lines = [line for line in head.replace(b"\0", b"").splitlines() if line.strip()]
    lines = (lines[:-1] if len(head) == size and len(lines) > 1 else lines)[-10:]
    numbers = sum(bool(re.search(rb'(^|[,;|\s"])[-+.]?\d[-+.\deE]*($|[,;|\s"])', x)) for x in lines)
    for delimiter in (b",", b";", b"\t", b"|", None):
        widths = {len(re.sub(rb'"[^"]*"', b"-", line).split(delimiter)) for line in lines}
        delimited = delimiter is not None and widths != {1} and len(lines) > 2
        if len(widths) == 1 and (delimited or 2 * numbers >= len(lines) > 1):
            return True
    return False


def format_of(file: File) -> str:
    """npy, netcdf, parquet or csv."""
    if found := binary_format(file.read(0, 8)):
        return found
    if named := _BINARY_NAME.search(file.name):
        raise ValueError(f"{file.path} is damaged, or is not the {named.group()} file it is named.")
    if _UNREAD_NAME.search(file.name):
        raise ValueError(f"{file.path} is in a format that is not read. Save it as CSV or Parquet.")
    if binary_format(head_of(file, 8)):
        raise ValueError(f"{file.path} is compressed as a whole, as only CSV may be. Unpack it.")
    return "csv"
