"""The file: its version, an atomic write, and clear errors for what cannot be read."""

import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from sim_efm._version import __version__
from sim_efm.fitting.records import Fitted
from sim_efm.messages import listing
from sim_efm.storage.codec import Decoder, Encoder

FORMAT = "sim_efm"
#: Raise this whenever a stored record changes, and migrate older documents in `read`.
VERSION = 1
_DOCUMENT = "results.json"


def write(path: str | os.PathLike[str], fitted: Fitted) -> None:
    target, encoder = Path(path).resolve(), Encoder()
    document = {"format": FORMAT, "version": VERSION, "written_by": __version__}
    text = json.dumps({**document, "results": encoder.encode(fitted)}, allow_nan=False)
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: its folder does not exist.")
    scratch = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(scratch, "wb") as file:
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
                archive.writestr(_DOCUMENT, text)
                for k, array in enumerate(encoder.arrays):
                    with archive.open(f"{k}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        os.replace(scratch, target)
    finally:
        scratch.unlink(missing_ok=True)


def read(path: str | os.PathLike[str], namespace: Mapping[str, Any]) -> Fitted:
    damage = (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        OSError,
        LookupError,
        TypeError,
        ValueError,
        AttributeError,
        RuntimeError,
    )
    with open(path, "rb") as file:
        try:
            archive = zipfile.ZipFile(file)
            document = json.loads(archive.read(_DOCUMENT))
            if document["format"] != FORMAT:
                raise ValueError("another format")
            newer = document["version"] > VERSION
            decoder = Decoder(lambda k: _read_array(archive, k), namespace)
            fitted = None if newer else decoder.decode(document["results"])
        except damage as error:
            raise ValueError(
                f"{path} is not a complete sim_efm results file: it is truncated, damaged, or was "
                "not written by save(). Copy or save it again."
            ) from error
    if fitted is None:
        raise ValueError(
            f"{path} has format version {document['version']}, from a newer sim_efm "
            f"({document.get('written_by')}). This one reads up to version {VERSION}: upgrade "
            "sim-efm."
        )
    if decoder.missing:
        example = ", ".join(f"{name!r}: {name}" for name in decoder.missing)
        raise ValueError(
            f"The model uses your own {listing(decoder.missing)}, which a file of plain data "
            f"cannot hold. Supply it: sim_efm.load(path, namespace={{{example}}})."
        )
    return fitted


def _read_array(archive: zipfile.ZipFile, number: int) -> Any:
    with archive.open(f"{number}.npy") as member:
        array = np.lib.format.read_array(member, allow_pickle=False)
        member.read()  # Reaching the end checks the CRC.
    return array
