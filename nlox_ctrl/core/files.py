"""Atomic file writes: a failure leaves the old file whole and no partial one behind."""

from __future__ import annotations

import json
import math
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from nlox_ctrl.core.errors import NloxError

PathLike = str | os.PathLike[str]


@contextmanager
def replacing(path: PathLike, *, alone: bool = False) -> Iterator[Path]:
    """Yield a scratch path that takes the place of `path` once the block ends without an error.

    With `alone`, the scratch name is fixed, so a process that is killed again and again leaves only
    one scratch file.
    """
    if os.path.exists(path) and not os.path.isfile(path):
        kind = "a folder" if os.path.isdir(path) else "not an ordinary file"
        raise NloxError(f"Cannot write {path}: it is {kind}. Give the name of a file.")
    target = Path(os.path.realpath(path))
    name = f"{target.name}.new" if alone else f"{secrets.token_hex(6)}{target.suffix}"
    scratch = target.with_name(f".{name}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, scratch)
        os.replace(scratch, target)
    except OSError as error:
        raise cannot_write(path, error) from None
    finally:
        with suppress(OSError):
            scratch.unlink()


def cannot_write(path: PathLike, error: OSError) -> NloxError:
    return NloxError(
        f"Cannot write {path}: {error.strerror or error}. "
        "Check the folder, its permissions and the free space."
    )


def check_writable(path: PathLike) -> None:
    """Refuse now, before long work, a path that `replacing` would refuse later."""
    with suppress(_OnlyChecking), replacing(path) as scratch:
        scratch.touch()
        raise _OnlyChecking


class _OnlyChecking(Exception):
    """Leaves `replacing` before it replaces anything."""


def write_file(path: PathLike, content: str | bytes) -> Path:
    """Write text (as UTF-8) or bytes atomically, and return the path."""
    with replacing(path) as scratch:
        scratch.write_bytes(content.encode() if isinstance(content, str) else content)
    return Path(path)


def write_json(path: PathLike, data: Any) -> None:
    """Write strict JSON atomically."""
    write_file(path, json.dumps(data, indent=2, allow_nan=False) + "\n")


def json_number(number: float) -> float | None:
    """Return None for NaN or infinity, which JSON does not have."""
    return float(number) if math.isfinite(number) else None
