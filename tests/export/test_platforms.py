"""Other systems and compilers, as far as this machine can build for them or stand in for them."""

import importlib.util
import os
import shutil
import sys
import sysconfig
import zipfile
from pathlib import Path

import numpy as np
import pytest

import nlox_ctrl as nc
from nlox_ctrl.export import compiler
from nlox_ctrl.export.fmu import binary_paths
from nlox_ctrl.tape import program as runtime
from tests.core.observers import random_observer
from tests.export.c_program import WARNINGS
from tests.export.signals import call, needs

SOURCES = {"f.h": "int f_step(void);\n", "f.c": "int f_step(void) { return 7; }\n"}


def script(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o755)
    return path


@pytest.mark.parametrize(
    ("system", "machine", "bits", "folders"),
    [
        ("linux", "x86_64", 64, ["linux64/o.so"]),
        ("win32", "AMD64", 64, ["win64/o.dll"]),
        ("linux", "aarch64", 64, ["aarch64-linux/o.so", "linux64/o.so"]),
        ("linux", "aarch64", 32, ["aarch32-linux/o.so", "linux32/o.so"]),
        ("linux", "armv7l", 32, ["aarch32-linux/o.so", "linux32/o.so"]),
        ("darwin", "arm64", 64, ["aarch64-darwin/o.dylib", "darwin64/o.dylib"]),
        ("win32", "ARM64", 64, ["aarch64-windows/o.dll", "win64/o.dll"]),
    ],
)
def test_a_binary_lies_where_the_standard_and_fmpy_look(system, machine, bits, folders):
    assert binary_paths("o", system, machine, bits) == [f"binaries/{path}" for path in folders]


@needs(compiler.MINGW)
def test_an_fmu_for_windows_needs_only_the_system(nlox, tmp_path):
    random_observer("linear").save(tmp_path / "o.nlox")
    arguments = ("export", tmp_path / "o.nlox", "--to", "fmu", "-o", tmp_path / "o.fmu")
    assert nlox(*arguments, "--windows")[0] == 0
    library = zipfile.ZipFile(tmp_path / "o.fmu").extract("binaries/win64/o.dll", tmp_path)
    lines = call("x86_64-w64-mingw32-objdump", "-p", library).decode().splitlines()
    needed = {line.split()[-1].lower() for line in lines if "DLL Name" in line}
    assert needed == {"kernel32.dll", "msvcrt.dll"}
    # FMI 2 has 25 common functions, 10 for Model Exchange and 9 for co-simulation.
    assert sum("] fmi2" in line for line in lines) == 44


def test_a_windows_binary_needs_its_compiler(small, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(nc.NloxError, match="Install mingw-w64"):
        nc.to_fmu(small, tmp_path / "o.fmu", windows=True)
    with pytest.raises(nc.NloxError, match="must be compiled"):
        nc.to_fmu(small, tmp_path / "o.fmu", windows=True, compile=False)


@needs("gcc")
@pytest.mark.parametrize("form", ["{}", '"{}"', "{} -DX=1", "'{}' -DX=1"])
def test_cc_may_have_spaces(form, tmp_path, monkeypatch):
    program = script(tmp_path / "Program Files" / "my cc", 'exec gcc "$@"')
    monkeypatch.setenv("CC", form.format(program))
    with compiler.built(SOURCES) as (library, _):
        assert library.f_step() == 7


@pytest.mark.parametrize("name", ["cl", "clang"])
def test_windows_compilers_get_their_own_flags(name, tmp_path, monkeypatch):
    script(tmp_path / name, f'echo "$@" > "{tmp_path}/said"')
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setattr(compiler, "sys", type("Windows", (), {"platform": "win32"}))
    found = compiler.native_compiler()
    with compiler.compiled(found, SOURCES, "-O3", "-DX", "-fvisibility=hidden") as library:
        assert '"/EXPORT:f_step"' in (library.parent / "nlox-exports.c").read_text()
    flags = set((tmp_path / "said").read_text().split())
    assert not flags & {"-fPIC", "-lm"} and library.suffix == ".dll"
    assert flags > ({"-LD", "-O2", "-DX"} if name == "cl" else {"-shared", "-O3", "-DX"})
    assert ("-fvisibility=hidden" in flags) == (name == "clang")


def test_visual_studio_is_found_when_it_is_not_on_the_path(tmp_path, monkeypatch):
    program = script(tmp_path / "Build Tools" / "cl", "")
    listing = tmp_path / "listing"
    listing.write_bytes(f"Path={program.parent}\r\nINCLUDE=a=b\r\n".encode("utf-16-le"))
    script(tmp_path / "Microsoft Visual Studio" / "Installer" / "vswhere.exe", "echo 'v 64.bat'")
    script(tmp_path / "cmd", f'[ "$4" = "v 64.bat" ] && {shutil.which("cat")} "{listing}"')
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("PROGRAMFILES(X86)", str(tmp_path))
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setattr(compiler, "sys", type("Windows", (), {"platform": "win32"}))
    found = compiler.native_compiler()
    assert (found.program, found.environment["INCLUDE"]) == ((str(program),), "a=b")


@needs("gcc")
def test_c_builds_where_nan_is_no_constant(small, tmp_path):
    with zipfile.ZipFile(nc.to_fmu(small, tmp_path / "o.fmu", compile=False)) as archive:
        archive.extractall(tmp_path)
    header = "#include_next <math.h>\n#undef NAN\nfloat made(void);\n#define NAN made()\n"
    (tmp_path / "math.h").write_text(header)
    flags = ["-std=c99", "-fsyntax-only", "-DNLOX_WITHOUT_FMI_HEADERS", "-isystem", tmp_path]
    call("gcc", *flags, *WARNINGS, *(tmp_path / "sources").glob("*.c"))


@needs("gcc")
def test_the_interpreter_works_without_gcc_extensions(tmp_path, monkeypatch):
    source, library = Path(runtime.__file__).with_name("_interpreter.c"), tmp_path / "plain.so"
    flags = ["-DNLOX_PORTABLE", f"-I{sysconfig.get_path('include')}"]
    own = call("gcc", "-E", *flags, source).decode().partition("enum { COPY")[2]
    assert "matmul_lanes" in own and "vector_size" not in own and "always_inline" not in own
    call("gcc", "-shared", "-fPIC", *flags, source, "-o", library)
    spec = importlib.util.spec_from_file_location("_interpreter", library)
    observer, rng = random_observer("network"), np.random.default_rng(0)
    y, u = (rng.normal(g.mean, g.scale, (9, 20, len(g.names))) for g in observer.signals[:2])
    monkeypatch.setattr(runtime, "_interpreter", None)
    expected = observer.run(y, u)
    assert runtime.describe().startswith("numpy")
    monkeypatch.setattr(runtime, "_interpreter", importlib.util.module_from_spec(spec))
    assert "plain loops" in runtime.describe()
    np.testing.assert_allclose(observer.run(y, u), expected, atol=1e-10)
    np.testing.assert_allclose(observer.run(y[0], u[0]), expected[0], atol=1e-10)


@needs("gcc")
def test_a_full_disk_is_a_clear_error_from_every_export(tmp_path):
    random_observer("linear").save(tmp_path / "o.nlox")
    # A limit on the size of files makes writes fail as a full disk does.
    program = """if True:
        import resource, nlox_ctrl as nc
        observer = nc.load("o.nlox")
        resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))
        exports = [(nc.to_onnx, {}), (nc.to_casadi, {})]
        exports += [(f, {"compile": on}) for f in (nc.to_c, nc.to_fmu) for on in (True, False)]
        for export, options in exports:
            try:
                export(observer, export.__name__, **options)
            except nc.NloxError as error:
                print(error)
    """
    environment = os.environ | {"PYTHONPATH": str(Path(nc.__file__).parents[1])}
    said = call(sys.executable, "-B", "-c", program, cwd=tmp_path, env=environment).splitlines()
    assert len(said) == 6 and all(b"space" in line for line in said)
    assert [path.name for path in tmp_path.rglob("*") if path.is_file()] == ["o.nlox"]
