"""Finds a C compiler, builds generated C into a shared library, and loads it."""

from __future__ import annotations

import ctypes
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath

from nlox_ctrl.core.errors import NloxError

WITHOUT = "or pass compile=False (--no-compile) to get the sources alone, unchecked."
MINGW = "x86_64-w64-mingw32-gcc"


@dataclass(frozen=True)
class Compiler:
    """A program with its own first arguments. `windows` is true if it builds for Windows."""

    program: tuple[str, ...]
    windows: bool
    environment: dict[str, str] | None = None

    def command(
        self, units: Sequence[str], library: Path, optimisation: str, flags: Sequence[str]
    ) -> list[str]:
        """Return the command line. The `optimisation` and the `flags` are as GCC has them."""
        name = PureWindowsPath(self.program[0]).stem.lower()
        if name in ("cl", "clang-cl"):
            level = "-Od" if optimisation == "-O0" else "-O2"
            defines = [flag for flag in flags if flag.startswith("-D")]
            files = [f"-Fo{library.parent}{os.sep}", f"-Fe{library}", *units]
            return [*self.program, "-nologo", "-utf-8", "-LD", level, *defines, *files]
        command = [*self.program, "-std=c99", "-shared", optimisation, *flags, *units]
        # A DLL must not need the compiler's own runtime on the machine that loads it.
        system = ["-static"] if self.windows else ["-fPIC", "-lm"]
        return [*command, "-o", str(library), *system]


def native_compiler() -> Compiler:
    """Return the compiler that CC names, or else the first that this machine has."""
    windows = sys.platform == "win32"
    if named := os.environ.get("CC", "").strip():
        if program := _program(named, windows):
            return Compiler(program, windows)
        tried = f"CC names {named!r}"
    else:
        names = ["cl", "clang", "gcc", "cc"] if windows else ["cc", "gcc", "clang"]
        for name in filter(shutil.which, names):
            return Compiler((name,), windows)
        if windows and (found := _visual_studio()):
            return found
        tried = f"tried {', '.join(names)}"
    wanted = "Visual Studio's Build Tools" if windows else "gcc or clang"
    raise NloxError(
        f"No C compiler was found ({tried}). One is needed to build this export and run it "
        f"against the observer. Install {wanted}, name a compiler in the variable CC, {WITHOUT}"
    )


def windows_compiler() -> Compiler:
    """Return the cross-compiler for 64-bit Windows."""
    if not shutil.which(MINGW):
        raise NloxError(
            f"A binary for Windows needs the cross-compiler {MINGW}, which was not found. Install "
            "mingw-w64 (`apt install gcc-mingw-w64-x86-64`, or `brew install mingw-w64`), or "
            "export the FMU on Windows."
        )
    return Compiler((MINGW,), windows=True)


def _program(named: str, windows: bool) -> tuple[str, ...]:
    """Split a command line whose program may have spaces in its path, with or without quotes."""
    try:
        words = [word.strip('"') for word in shlex.split(named, posix=not windows)]
    except ValueError:
        words = named.split()
    for count in range(len(words), 0, -1):
        if shutil.which(path := " ".join(words[:count])):
            return path, *words[count:]
    return ()


def _visual_studio() -> Compiler | None:
    """Return cl, which is on the path only in the environment that its own script sets up."""
    programs = os.environ.get("PROGRAMFILES(X86)", "")
    locator = Path(programs, "Microsoft Visual Studio", "Installer", "vswhere.exe")
    search = ["-latest", "-products", "*", "-utf8", "-find", r"VC\Auxiliary\Build\vcvars64.bat"]
    try:
        script = subprocess.check_output([locator, *search], encoding="utf-8").splitlines()[0]
        listed = subprocess.check_output(["cmd", "/u", "/c", "call", script, ">nul", "&&", "set"])
    except (OSError, IndexError, subprocess.CalledProcessError):
        return None
    pairs = (line.partition("=") for line in listed.decode("utf-16-le", "replace").splitlines())
    environment = {name.upper(): value for name, _, value in pairs if name and value}
    program = shutil.which("cl", path=environment.get("PATH"))
    return Compiler((program,), True, environment) if program else None


# Code with more statements than these is optimised less: compile time grows faster than its length.
_LONG, _VERY_LONG = 10_000, 40_000
_DECLARED = re.compile(r"^int (\w+)\(", re.MULTILINE)


@contextmanager
def compiled(
    compiler: Compiler, sources: Mapping[str, str], optimisation: str, *flags: str
) -> Iterator[Path]:
    """Yield the file of a shared library, in a temporary folder."""
    size = sum(text.count(";") for text in sources.values())
    if size > _LONG and optimisation != "-O0":
        optimisation = "-O1" if size <= _VERY_LONG else "-O0"
    files = {**sources, "nlox-exports.c": _exports(sources)} if compiler.windows else sources
    with ExitStack() as stack:
        try:
            temporary = tempfile.TemporaryDirectory(prefix="nlox-", ignore_cleanup_errors=True)
            folder = Path(stack.enter_context(temporary))
            for name, text in files.items():
                (folder / name).write_bytes(text.encode())
        except OSError as error:
            raise _no_room(error.strerror or str(error)) from None
        library = folder / ("library.dll" if compiler.windows else "library.so")
        units = [str(folder / name) for name in files if name.endswith(".c")]
        _run(compiler, compiler.command(units, library, optimisation, flags))
        yield library


@contextmanager
def built(
    sources: Mapping[str, str], optimisation: str = "-O1", *flags: str
) -> Iterator[tuple[ctypes.CDLL, Path]]:
    """Yield the sources as a library that is built for this machine and loaded, with its file."""
    compiler = native_compiler()
    with compiled(compiler, sources, optimisation, *flags) as library:
        try:
            loaded = ctypes.CDLL(str(library))
        except OSError as error:
            raise _failure(compiler, str(error)) from None
        yield loaded, library


def _exports(sources: Mapping[str, str]) -> str:
    """Return C that exports the headers' functions, which Microsoft's linker would hide."""
    headers = "".join(text for name, text in sources.items() if name.endswith(".h"))
    lines = (f'#pragma comment(linker, "/EXPORT:{name}")\n' for name in _DECLARED.findall(headers))
    return f"#ifdef _MSC_VER\n{''.join(lines)}#endif\n"


def _run(compiler: Compiler, command: list[str]) -> None:
    try:
        done = subprocess.run(
            command, capture_output=True, text=True, errors="replace", env=compiler.environment
        )
    except OSError as error:
        raise _failure(compiler, str(error)) from None
    if done.returncode:
        # Microsoft's compiler reports on the standard output.
        said = (done.stderr + done.stdout).strip()
        if full := re.search("No space left on device|not enough space|quota exceeded", said):
            raise _no_room(full[0])
        raise _failure(compiler, said[:1000] or f"exit status {done.returncode}")


def _failure(compiler: Compiler, cause: str) -> NloxError:
    return NloxError(
        f"The C compiler {compiler.program[0]!r} did not build a working library: {cause}\n"
        f"The variable CC can name another one for this machine; {WITHOUT}"
    )


def _no_room(cause: str) -> NloxError:
    return NloxError(
        f"Cannot build the C code in the temporary folder: {cause}. Free some space there, or "
        "name another folder in the variable TMPDIR."
    )
