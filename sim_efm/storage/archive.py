"""The file: its version, its limits, an atomic write, and clear errors for what cannot be read."""

import json
import math
import os
import stat
import uuid
import zipfile
import zlib
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np

from sim_efm._version import __version__
from sim_efm.common.arrays import Array
from sim_efm.common.limits import MEMORY_VARIABLE, memory_limit
from sim_efm.common.messages import listing
from sim_efm.fitting.fitted import Fitted
from sim_efm.storage import consistency, schema, version_1, version_2, version_3, version_4
from sim_efm.storage.values import Decoder, Encoder

FORMAT = "sim_efm"
#: Raise this whenever the schema changes, and migrate older documents in `read`.
VERSION = 5
_DOCUMENT = "results.json"
#: A member may unpack to this many bytes, or this many times its packed size, or, if it is an
#: array, to the size of the design that the file describes.
_SMALL, _MOST_RATIO = 32_000_000, 50
#: The most bytes that each mark of JSON stands for, once it is parsed and then decoded.
_PARSED = {b",": 64, b"[": 224, b"{": 400, b":": 128, b'"': 40}
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, LookupError, TypeError, ValueError),
    *(AttributeError, RuntimeError, SyntaxError, TokenError, OverflowError, ImportError),
)


class _TooLargeError(Exception):
    pass


class _Budget:
    """The memory that a file has called for so far."""

    def __init__(self) -> None:
        self._spent, self._limit = 0, memory_limit()

    def spend(self, size: int) -> None:
        self._spent += size
        if self._spent > self._limit:
            raise _TooLargeError(
                f"it unpacks to at least {self._spent / 1e9:.3g} GB, and the memory limit is "
                f"{self._limit / 1e9:.3g} GB ({MEMORY_VARIABLE} changes it)."
            )


def write(path: str | os.PathLike[str], fitted: Fitted) -> None:
    """Write a fit to a zip file, which replaces any old one only when it is complete."""
    target, encoder = Path(path).resolve(), Encoder()
    document = {"format": FORMAT, "version": VERSION, "written_by": __version__}
    results = encoder.encode(schema.describe(fitted))
    text = json.dumps({**document, "results": results}, allow_nan=False).encode()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: its folder does not exist.")
    scratch, design = target.with_name(f".{uuid.uuid4().hex}.tmp"), _design_bytes(results, VERSION)
    # The file holds the user's rows, so it is never more open than the one that it replaces.
    mode = stat.S_IMODE(target.stat().st_mode) if target.exists() else None
    try:
        with open(
            scratch, "wb", opener=partial(os.open, mode=0o666 if mode is None else 0o600)
        ) as file:
            with zipfile.ZipFile(file, "w", compresslevel=1) as archive:
                archive.compression = _method(len(text), _SMALL)
                archive.writestr(_DOCUMENT, text)
                for k, array in enumerate(encoder.arrays):
                    archive.compression = _method(array.nbytes, max(_SMALL, design))
                    with archive.open(f"{k}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        if mode is not None:
            scratch.chmod(mode)
        os.replace(scratch, target)
    finally:
        scratch.unlink(missing_ok=True)


def _method(size: int, limit: int) -> int:
    """What might pack too well to be opened again is stored as it is."""
    return zipfile.ZIP_DEFLATED if size < 0.9 * limit else zipfile.ZIP_STORED


def _design_bytes(results: Any, version: int) -> int:
    """Twice the size of the largest array that a fit's rows and columns call for."""
    if version == 1:
        fitted = results["value"]
        rows = fitted["fit"]["value"]["statistics"]["value"]["nobs"]
        columns = len(fitted["spec"]["value"]["layout"]["value"]["names"]["value"])
    else:
        rows, columns = results["estimate"]["statistics"]["rows"], len(results["design"]["columns"])
    return 16 * max(int(rows), columns) * (columns + 1)


def read(path: str | os.PathLike[str], namespace: Mapping[str, Any]) -> Fitted:
    """Read a fit from a file of any version up to `VERSION`."""
    with open(path, "rb") as file:
        try:
            archive, budget = zipfile.ZipFile(file), _Budget()
            _check_sizes(archive, [archive.getinfo(_DOCUMENT)], _SMALL)
            budget.spend(_parsed_bytes(archive))
            with archive.open(_DOCUMENT) as member:
                document = json.loads(member.read(archive.getinfo(_DOCUMENT).file_size + 1))
            if document["format"] != FORMAT or document["version"] < 1:
                raise ValueError("another format")
            decoder = Decoder(partial(_read_array, archive, budget), namespace, budget.spend)
            fitted = None if document["version"] > VERSION else _restore(archive, document, decoder)
        except _TooLargeError as error:
            raise ValueError(f"{path} was not opened: {error}") from None
        except _DAMAGE as error:
            raise ValueError(
                f"{path} is not a complete sim_efm results file: it is truncated, damaged, or was "
                "not written by save(). Copy or save it again."
            ) from error
    if decoder.missing:
        example = ", ".join(f"{name!r}: {name}" for name in decoder.missing)
        raise ValueError(
            f"The model uses your own {listing(decoder.missing)}, which a file of plain data "
            f"cannot hold. Supply it: sim_efm.load(path, namespace={{{example}}})."
        )
    if fitted is None:
        raise ValueError(
            f"{path} has format version {document['version']}, from a newer sim_efm "
            f"({document.get('written_by')}). This one reads up to version {VERSION}: upgrade "
            "sim-efm."
        )
    return fitted


def _restore(archive: zipfile.ZipFile, document: dict[str, Any], decoder: Decoder) -> Fitted | None:
    results, version = document["results"], document["version"]
    _check_sizes(archive, archive.infolist(), max(_SMALL, _design_bytes(results, version)))
    saved = decoder.decode(results)
    if decoder.missing:
        return None
    for earlier in (version_1, version_2, version_3, version_4)[version - 1 :]:
        saved = earlier.migrate(saved)
    fitted = schema.restore(saved)
    consistency.check(fitted)
    return fitted


def _check_sizes(archive: zipfile.ZipFile, members: list[zipfile.ZipInfo], limit: int) -> None:
    """The directory's sizes bind, since zipfile reads no further than they say."""
    total = sum(member.file_size for member in members)
    _Budget().spend(total)
    excess = [m.file_size for m in members if m.file_size > _MOST_RATIO * m.compress_size]
    if max(excess, default=0) > limit or sum(excess) > 10 * limit:
        raise _TooLargeError(
            f"it unpacks to {total / 1e6:,.0f} MB, over the limit for the fit that it describes. "
            "It is damaged, or was not written by save()."
        )
    if any(m.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for m in members):
        raise ValueError("another kind of compression")


def _parsed_bytes(archive: zipfile.ZipFile) -> int:
    """A bound on the memory that the document will take, found without holding it."""
    objects, width = 0, 1
    with archive.open(_DOCUMENT) as member:
        while chunk := member.read(1 << 16):
            objects += sum(size * chunk.count(mark) for mark, size in _PARSED.items())
            # One wide character, perhaps escaped, makes a whole string take four bytes a letter.
            if not chunk.isascii() or b"\\u" in chunk or chunk.endswith(b"\\"):
                width = 4
    # It is held as bytes, as text, and as the strings in it.
    return objects + (1 + 2 * width) * archive.getinfo(_DOCUMENT).file_size


def _read_array(archive: zipfile.ZipFile, budget: _Budget, number: int) -> Array:
    info, npy = archive.getinfo(f"{number}.npy"), np.lib.format
    budget.spend(info.file_size)
    with archive.open(info) as member:
        first = npy.read_magic(member) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(
            member
        )
        if (
            min(shape, default=0) < 0
            or math.prod(shape) * dtype.itemsize != info.file_size - member.tell()
        ):
            raise ValueError("the header does not match the data")
        member.seek(0)
        array = npy.read_array(member, allow_pickle=False)
        member.read()  # Reaching the end checks the CRC.
    return array
