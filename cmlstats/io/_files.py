"""Write a file so that a failure leaves the old one whole."""

from __future__ import annotations

import os
import shutil
import tempfile
from pathlib import Path
from typing import Any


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
