import re
from pathlib import Path

import pytest

import nlox_ctrl as nc
from tests.export.c_program import WARNINGS, play
from tests.export.signals import assert_agrees, by_output, call, faulty, needs, step_rows

pytestmark = needs("gcc")
SANITIZERS = ["-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]
CORTEX_M4 = ["-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16"]


def check(observer, run, folder, *flags, double=False):
    y, u = faulty(run)
    source = nc.to_c(observer, folder, "reactor", double=double, compile=False)
    table = play(source, folder, step_rows(y, u), *flags, double=double)
    assert_agrees(observer, y, u, by_output(observer, table), double=double)


def test_agrees_with_the_observer_under_the_sanitizers(case, tmp_path):
    check(*case, tmp_path, *SANITIZERS)


@pytest.mark.parametrize(
    ("flags", "double"), [("-O3 -march=native", False), ("-O1 -DREACTOR_PORTABLE", True)]
)
def test_agrees_when_optimised(reactor_observer, reactor_tests, flags, double, tmp_path):
    check(reactor_observer, reactor_tests[0], tmp_path, *flags.split(), double=double)


@needs("g++")
def test_two_observers_link_into_one_cpp_program(small, shaped, tmp_path):
    nc.to_c(small, tmp_path, "one")
    nc.to_c(shaped("no_outputs")[0], tmp_path, "two", double=True, compile=False)
    (tmp_path / "main.cpp").write_text(
        '#include "one.h"\n#include "two.h"\n'
        f"static_assert(ONE_PLANT_CHANGED == {nc.Status.PLANT_CHANGED.value} && TWO_DT == 0.1);\n"
        "int main() { return one_self_test() + two_self_test(); }\n"
    )
    call("gcc", "-c", "one.c", "two.c", cwd=tmp_path)
    call("g++", "-std=c++17", *WARNINGS, "main.cpp", "one.o", "two.o", "-o", "main", cwd=tmp_path)
    call(tmp_path / "main")
    call("g++", "-fsyntax-only", *WARNINGS, "-x", "c++", "one.c", "two.c", cwd=tmp_path)
    symbols = [line.split()[-2:] for line in call("nm", tmp_path / "one.o").decode().splitlines()]
    assert all(name.startswith("one_") and kind in "TtRr" for kind, name in symbols if kind != "U")
    library = {name for kind, name in symbols if kind == "U"}
    assert {name for name in library if name[0] != "_"} <= {"memcpy", "memset", "copysignf"}


def test_self_test_notices_a_changed_weight(small, tmp_path):
    source = nc.to_c(small, tmp_path, compile=False)
    text = source.read_text()
    source.write_text(re.sub(r"(observer_w\d+\[[^]]+\] = \{\s+)", r"\g<1>1 + ", text))
    (tmp_path / "main.c").write_text(
        '#include "observer.h"\nint main(void) { return observer_self_test() == 0; }'
    )
    call("gcc", "main.c", source, "-o", "main", "-lm", cwd=tmp_path)
    call(tmp_path / "main")


@pytest.mark.parametrize("flag", ["-ffast-math", "-Ofast", "-ffinite-math-only"])
def test_refuses_flags_that_remove_its_nan_checks(small, flag, tmp_path):
    with pytest.raises(AssertionError, match="they remove its NaN checks"):
        call("gcc", flag, "-fsyntax-only", nc.to_c(small, tmp_path, compile=False))


@needs("arm-none-eabi-gcc")
@pytest.mark.parametrize(("level", "double"), [("-O2", False), ("-Os", True)])
def test_fits_its_stated_flash_and_stack_on_a_cortex_m4(reactor_observer, level, double, tmp_path):
    source = nc.to_c(reactor_observer, tmp_path, double=double, compile=False)
    flags = [*CORTEX_M4, level, "-std=c99", *WARNINGS, "-Wdouble-promotion", "-fstack-usage"]
    call("arm-none-eabi-gcc", *flags, "-c", source, cwd=tmp_path)
    linking = ["-nostartfiles", "-Wl,-e,observer_step", "observer.o", "-lm", "-o", "image"]
    call("arm-none-eabi-gcc", *CORTEX_M4, *linking, cwd=tmp_path)
    text, data, zeroed = map(int, call("arm-none-eabi-size", tmp_path / "image").split()[6:9])
    lines = (tmp_path / "observer.su").read_text().splitlines()
    stack = sum(int(line.split()[-2]) for line in lines if "self_test" not in line)
    stated = dict(re.findall(r"OBSERVER_(\w+)_BYTES (\d+)", (tmp_path / "observer.h").read_text()))
    assert data == zeroed == 0
    assert 0.7 * int(stated["FLASH"]) < text <= int(stated["FLASH"])
    assert 0.7 * int(stated["STACK"]) < stack <= int(stated["STACK"])


def test_weights_that_are_zero_leave_no_unused_variable(reactor_tests, tmp_path):
    """A file of the first format has such weights, and training gives them now and then."""
    stored = nc.load(Path(__file__).parents[1] / "compatibility/format_1/linear.nlox")
    check(stored, reactor_tests[0], tmp_path)
