"""The file: its version, its checksum, and its being whole."""

import hashlib
import json
import os
import warnings
from pathlib import Path
from typing import Any

from toricrisk import __version__
from toricrisk.errors import InputError, LimitError, ToricRiskError, ToricRiskWarning
from toricrisk.io.output import check_target, written_whole
from toricrisk.io.sheet import FilePath
from toricrisk.storage.objects import Reader, Writer

VERSION = 1
MAX_BYTES = 2**30


def _text(document: object) -> str:
    return json.dumps(document, separators=(",", ":"), allow_nan=False)


def _checksum(document: dict[str, Any]) -> str:
    return hashlib.sha256(
        _text({key: x for key, x in document.items() if key != "sha256"}).encode()
    ).hexdigest()


def save(item: object, path: FilePath) -> None:
    """Write a model, fit, law, basis, report or formula, or a list or mapping of them, to a JSON file.

    It keeps the inputs, every digit, and what has been computed. The file is written whole or not at all.
    """
    if isinstance(item, os.PathLike) or not isinstance(path, str | os.PathLike):
        raise InputError('Give the object first and then the path, as in save(fit, "fit.json").')
    check_target(path)
    writer = Writer()
    try:
        value = writer.value(item)
    except RecursionError:
        raise LimitError("This object comes from too long a chain of calls to be saved.") from None
    header = {"format": "toricrisk", "version": VERSION, "written_by": __version__, "sha256": ""}
    document = header | {"value": value, "objects": writer.objects}
    text = _text(document | {"sha256": _checksum(document)})
    if len(text) > MAX_BYTES:
        raise LimitError(
            f"The file would pass {MAX_BYTES // 2**20:,} MiB, the limit. Save fewer objects in it."
        )
    with written_whole(path) as scratch, open(scratch, "w", encoding="ascii") as file:
        file.write(text + "\n")
        file.flush()
        os.fsync(file.fileno())


def load(path: FilePath) -> Any:
    """Read what `save` wrote, in this release or an earlier one. No code or formula text in it is run."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the path of a file, but got {type(path).__name__}.")
    name = Path(path).name
    document = _checked(name, _contents(path))
    try:
        with warnings.catch_warnings(
            action="ignore", category=ToricRiskWarning
        ):  # they were given at the time
            return Reader(document["objects"]).value(document["value"])
    except ToricRiskError as error:
        raise InputError(f"{name} cannot be loaded: {error}") from error
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError, RecursionError) as error:
        raise InputError(f"{name} cannot be loaded: its contents are not as `save` writes them.") from error


def _contents(path: FilePath) -> bytes:
    try:
        if os.path.getsize(path) > MAX_BYTES + 2:
            raise LimitError(f"{Path(path).name} is larger than {MAX_BYTES // 2**20:,} MiB, the limit.")
        return Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"{os.fspath(path)} cannot be read: {error.strerror}.") from None


def _checked(name: str, data: bytes) -> dict[str, Any]:
    foreign = InputError(
        f"{name} was not written by toricrisk.save. For a table, use one of the read functions."
    )
    try:
        document = json.loads(data)
    except (ValueError, RecursionError):
        if not data or b'"toricrisk"' in data[:200] or b'{"format":"toricrisk"'.startswith(data):
            raise InputError(
                f"{name} is cut short or damaged. Copy it again, or save the object again."
            ) from None
        raise foreign from None
    if not isinstance(document, dict) or document.get("format") != "toricrisk":
        raise foreign
    if isinstance(version := document.get("version"), int) and version > VERSION:
        raise InputError(
            f"{name} has version {version} of the format, and this release reads up to {VERSION}. Upgrade toricrisk."
        )
    try:
        is_intact = document.get("sha256") == _checksum(document)
    except ValueError:
        is_intact = False
    if not is_intact:
        raise InputError(
            f"{name} has been altered since it was saved: its checksum differs. Use the original."
        )
    return document
