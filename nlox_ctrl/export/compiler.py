"""Builds generated C with this machine's compiler, and loads it."""

from __future__ import annotations

import ctypes
import os
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from nlox_ctrl.errors import NloxError

_WITHOUT = "or pass compile=False (--no-compile) to get the sources alone, unchecked."
# In statements. An optimiser's time grows faster than the length of a plant's equations.
_LONG, _VERY_LONG = 10_000, 40_000


def _compiler() -> list[str]:
    named = shlex.split(os.environ.get("CC", ""), posix=os.name == "posix")
    for command in [named] if named else [["cc"], ["gcc"], ["clang"]]:
        if shutil.which(command[0]):
            return command
    tried = f"CC names {named[0]!r}" if named else "tried cc, gcc and clang"
    raise NloxError(
        f"No C compiler was found ({tried}). One is needed to build this export and run it "
        f"against the observer. Install gcc or clang, name one in the variable CC, {_WITHOUT}"
    )


@contextmanager
def built(
    sources: Mapping[str, str], optimisation: str = "-O1", *flags: str
) -> Iterator[tuple[ctypes.CDLL, Path]]:
    """Yield the sources as a loaded shared library, with its file."""
    compiler, size = _compiler(), sum(text.count(";") for text in sources.values())
    if size > _LONG:
        optimisation = "-O1" if size <= _VERY_LONG else "-O0"
    flags = (optimisation, *flags)
    with tempfile.TemporaryDirectory(prefix="nlox-", ignore_cleanup_errors=True) as folder:
        for name, text in sources.items():
            Path(folder, name).write_bytes(text.encode())
        library = Path(folder, "library.so")
        units = [str(Path(folder, name)) for name in sources if name.endswith(".c")]
        command = [*compiler, "-std=c99", "-shared", "-fPIC", *flags, *units, "-o", str(library)]
        try:
            done = subprocess.run(
                [*command, "-lm"], capture_output=True, text=True, errors="replace", check=False
            )
            if done.returncode:
                raise OSError(done.stderr.strip()[:1000] or f"exit status {done.returncode}")
            loaded = ctypes.CDLL(str(library))
        except OSError as error:
            raise NloxError(
                f"The C compiler {compiler[0]!r} did not build a library that runs here: {error}\n"
                f"Name a compiler for this machine in the variable CC, {_WITHOUT}"
            ) from None
        yield loaded, library
