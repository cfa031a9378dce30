"""Writes that leave either the old file or the whole new one."""

from __future__ import annotations

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def check_writable(path: str | os.PathLike[str]) -> Path:
    """Return the file that a write to ``path`` would replace, or say why it cannot be written."""
    # Following a link first replaces the file it points to and keeps the link.
    target = Path(path).expanduser().resolve()
    if target.is_dir():
        raise ValueError(f"Cannot write {path}: it is a folder. Give the name of a file.")
    if target.exists() and not target.is_file():
        raise ValueError(f"Cannot write {path}: it is not an ordinary file. Choose another name.")
    if not target.parent.is_dir():
        raise ValueError(f"Cannot write {path}: there is no folder {target.parent}. Create it.")
    if not os.access(target.parent, os.W_OK | os.X_OK):
        raise ValueError(f"Cannot write {path}: its folder is read-only. Choose another folder.")
    if target.exists() and not os.access(target, os.W_OK):
        raise ValueError(f"Cannot write {path}: the file is read-only. Choose another name.")
    return target


@contextmanager
def atomic_path(path: str | os.PathLike[str], sidecar: str | None = None) -> Iterator[Path]:
    """Yield a temporary path that replaces ``path`` when the block ends without an error.

    The temporary path is in the same folder, since a rename is atomic only within one file system,
    and has the same ending, from which many writers take the format. A file whose name adds
    ``sidecar`` to that belongs with it: a new one is moved too, and an old one is removed.
    """
    target = check_writable(path)
    partial = target.with_name(f".partial-{secrets.token_hex(4)}-{Path(path).name[-100:]}")
    try:
        yield partial
        with partial.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, partial)
        partial.replace(target)
        if sidecar and Path(f"{partial}{sidecar}").exists():
            Path(f"{partial}{sidecar}").replace(f"{target}{sidecar}")
        elif sidecar:
            Path(f"{target}{sidecar}").unlink(missing_ok=True)
    finally:
        Path(f"{partial}{sidecar or ''}").unlink(missing_ok=True)
        partial.unlink(missing_ok=True)
