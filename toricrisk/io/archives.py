"""Tables that come compressed."""

import bz2
import gzip
import io
import lzma
import posixpath
import zipfile
import zlib
from collections.abc import Callable
from typing import IO, Any

from toricrisk.errors import InputError, LimitError, listed, shown

ZIP = b"PK\x03\x04"

_STREAMS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ\x00": lzma.open,
    **{b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)},
}
_UNREAD = {b"\x28\xb5\x2f\xfd": "Zstandard", b"7z\xbc\xaf": "7-Zip", b"Rar!\x1a": "RAR", b"PAR1": "Parquet"}
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError, ValueError)


def read_capped(file: IO[bytes], name: str, limit: int) -> bytes:
    """Read in pieces, since neither a pipe nor a compressed stream tells its size."""
    pieces, size = [], 0
    while piece := file.read(1 << 22):
        pieces.append(piece)
        if (size := size + len(piece)) > limit:
            raise too_large(name, limit)
    return b"".join(pieces)


def too_large(name: str, limit: int) -> LimitError:
    return LimitError(f"{name} is larger than {limit >> 20} MB, the limit. Drop unused columns.")


def unpacked(name: str, data: bytes, part: str | None, limit: int) -> tuple[bytes, str | None]:
    """Return the content of a compressed file, and `part` unless it chose among an archive's files.

    A workbook, like a file that is not compressed, comes back as it is.
    """
    opener = next((opener for mark, opener in _STREAMS.items() if data.startswith(mark)), None)
    try:
        if opener:
            with opener(io.BytesIO(data)) as stream:
                data = read_capped(stream, f"{name}, unpacked,", limit)
        elif data.startswith(ZIP):
            data, part = _member(name, data, part, limit)
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(
            f"{name} is not a readable xlsx workbook or compressed file ({error}). Save or fetch it again."
        ) from None
    kind = next((kind for mark, kind in _UNREAD.items() if data.startswith(mark)), None)
    if kind or data[257:263] in (b"ustar\0", b"ustar ") or data.startswith(tuple(_STREAMS)):
        raise InputError(f"{name} is a {kind or 'tar or twice compressed'} file. Unpack it to CSV or xlsx.")
    return data, part


def _member(name: str, data: bytes, part: str | None, limit: int) -> tuple[bytes, str | None]:
    archive = zipfile.ZipFile(io.BytesIO(data))
    names = archive.namelist()
    if "xl/workbook.xml" in names:
        return data, part
    if not {"mimetype", "[Content_Types].xml"}.isdisjoint(names):
        raise InputError(f"{name} is an archive, but not an xlsx workbook. Save it as xlsx or CSV.")
    files = [x for x in names if posixpath.basename(x)[:1] not in ("", ".") and not x.startswith("__MACOSX")]
    if chosen := [x for x in files if part in (x, posixpath.basename(x))]:
        files, part = chosen, None
    if len(files) != 1:
        lacks = f", but not {shown(part)}" * (part is not None)
        raise InputError(
            f"{name} holds {listed(files) or 'no file'}{lacks}. Choose one with sheet (--sheet)."
        )
    with archive.open(files[0]) as stream:
        return read_capped(stream, f"{name}, unpacked,", limit), part
