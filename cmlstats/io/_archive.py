"""The container of a saved fit: a zip of JSON, plain arrays and, if need be, a pickle of code.

=============== ==========================================================================
fit.json        The format, the release, and the fit as `_values.Encoder` writes it
arrays/N.npy    The arrays that it refers to, in NumPy's format and never of objects
code.pickle     Whatever is not plain data; it is read only from a trusted file
checksums.json  The SHA-256 of each other member
=============== ==========================================================================
"""

from __future__ import annotations

import hashlib
import io
import json
import os
import shutil
import tempfile
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cmlstats._errors import InputError
from cmlstats._types import Array
from cmlstats._version import __version__

FORMAT = 3
_FIT, _CODE, _CHECKSUMS = "fit.json", "code.pickle", "checksums.json"
# We do not compress, so a file that unpacks to far more than its size is none of ours.
_MOST_GROWTH, _ANY_GROWTH = 20, 10_000_000


class Archive(NamedTuple):
    document: dict[str, Any]
    arrays: list[Array]
    code: bytes | None


def is_archive(content: bytes) -> bool:
    return content.startswith(b"PK")


def packed(archive: Archive) -> bytes:
    document = {"format": FORMAT, "release": __version__, **archive.document}
    members = {_FIT: json.dumps(document, allow_nan=False).encode()}
    for number, array in enumerate(archive.arrays):
        np.save(buffer := io.BytesIO(), array, allow_pickle=False)
        members[f"arrays/{number}.npy"] = buffer.getvalue()
    if archive.code is not None:
        members[_CODE] = archive.code
    members[_CHECKSUMS] = json.dumps(
        {name: _digest(part) for name, part in members.items()}
    ).encode()
    with zipfile.ZipFile(content := io.BytesIO(), "w") as file:
        for name, part in members.items():
            file.writestr(zipfile.ZipInfo(name), part)
    return content.getvalue()


def unpacked(content: bytes, name: str) -> Archive:
    with zipfile.ZipFile(io.BytesIO(content)) as file:
        size = sum(member.file_size for member in file.infolist())
        if size > max(_MOST_GROWTH * len(content), _ANY_GROWTH):
            raise InputError(
                f"{name} is too large: its {len(content):,} bytes would unpack to {size:,}, and "
                f"the limit is {_MOST_GROWTH} times a file's size. cmlstats did not write it so."
            )
        members = {member: file.read(member) for member in file.namelist()}
    document = json.loads(members[_FIT])
    check_format(document, name)
    checksums = json.loads(members.pop(_CHECKSUMS))
    if checksums != {member: _digest(part) for member, part in members.items()}:
        raise InputError(f"{name} has been altered since it was saved: its checksums differ.")
    count = sum(member.startswith("arrays/") for member in members)
    parts = (io.BytesIO(members[f"arrays/{number}.npy"]) for number in range(count))
    arrays = [np.lib.format.read_array(part, allow_pickle=False) for part in parts]
    return Archive(document, arrays, members.get(_CODE))


def check_format(document: dict[str, Any], name: str) -> None:
    if document["format"] > FORMAT:
        raise InputError(
            f"{name} was saved by cmlstats {document['release']} in format {document['format']}, "
            f"and this release reads formats up to {FORMAT}. Upgrade cmlstats."
        )


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def replace_file(path: Any, content: bytes) -> None:
    """A link is followed, and the file keeps its permissions."""
    target = Path(os.fsdecode(path)).resolve()
    if target.exists() and not target.is_file():  # a pipe or a device is not to be replaced
        target.write_bytes(content)
        return
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(f"{target} is read-only.")
    with tempfile.TemporaryDirectory(dir=target.parent) as folder:
        draft = Path(folder, "draft")
        draft.write_bytes(content)
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
