"""Runs exported C on an emulated Cortex-M4: QEMU's mps2-an386 board, with no operating system.

QEMU counts instructions, not cycles. A real part needs about 1.5 cycles for each, and more where
its flash is slow.
"""

import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

TOOLS = ("arm-none-eabi-gcc", "qemu-system-arm")
TARGET = ["-mcpu=cortex-m4", "-mthumb", "-mfpu=fpv4-sp-d16", "-mfloat-abi=hard"]
LAYOUT = """
MEMORY { flash : ORIGIN = 0, LENGTH = 4M  ram : ORIGIN = 0x20000000, LENGTH = 4M }
SECTIONS {
    .text : { KEEP(*(.vectors)) *(.text* .rodata*) } > flash
    .ARM.exidx : { *(.ARM.exidx*) } > flash
    .data : { *(.data*) *(.bss* COMMON) } > ram
}
"""
# Reads rows of inputs from the host, and writes rows of the result, the status and the
# instructions. A last row holds the self-test's answer, the stack's depth and the state's size.
FIRMWARE = """
#include <stdint.h>
#include "NAME.h"
#define TIMER ((volatile uint32_t *)0x40000000)
#define PAINTED 250000

static int host(int request, uintptr_t a, uintptr_t b, uintptr_t c) {
    uintptr_t block[3] = {a, b, c};
    register int r0 __asm__("r0") = request;
    register void *r1 __asm__("r1") = block;
    __asm__ volatile("bkpt 0xab" : "+r"(r0) : "r"(r1) : "memory");
    return r0;
}
static void stop(int status) { host(0x20, 0x20026, status, 0); }
static void fault(void) { stop(1); }

static __attribute__((noinline)) void play(void) {
    static REAL state[MACRO_STATE_SIZE], in[INPUTS], out[RESULTS + 2];
    const int rows = host(1, (uintptr_t)"in", 1, 2), results = host(1, (uintptr_t)"out", 5, 3);
    volatile uint32_t *top;
    __asm__ volatile("mov %0, sp" : "=r"(top));
    for (int i = 1; i <= PAINTED; i++) top[-i] = 0xC0FFEE;
    TIMER[2] = ~0u, TIMER[0] = 1;
    while (!host(6, rows, (uintptr_t)in, sizeof in)) {
        TIMER[1] = ~0u;
        const int status = NAME_CALL;
        /* The timer runs at 25 MHz, and an instruction takes 1 ns. */
        out[RESULTS + 1] = 40 * ~TIMER[1], out[RESULTS] = status;
        host(5, results, (uintptr_t)out, sizeof out);
    }
    int depth = PAINTED;
    while (top[-depth] == 0xC0FFEE) depth--;
    out[0] = NAME_self_test(), out[1] = 4 * depth, out[2] = sizeof state;
    host(5, results, (uintptr_t)out, sizeof out);
}

void reset(void) {
    *(volatile uint32_t *)0xE000ED88 |= 0xF << 20; /* turns the floating-point unit on */
    __asm__ volatile("dsb; isb");
    play();
    stop(0);
}
__attribute__((section(".vectors"), used)) static void (*const vectors[])(void) = {
    (void (*)(void))0x20400000, reset, fault, fault};
"""


class Emulated(NamedTuple):
    """The first three have a row a step. The sizes are in bytes; `flash` includes the self-test."""

    results: np.ndarray
    status: np.ndarray
    instructions: np.ndarray
    self_test: int
    flash: int
    stack: int
    state: int


def available():
    return all(map(shutil.which, TOOLS))


def call_of(tables, results):
    """Return the C call on a row `in` of the tables, side by side.

    `results` is the size of the first output, and then None for each one that `assess` adds.
    """
    starts = np.cumsum([0, *(table.shape[1] for table in tables[:-1])])
    arguments = ["state", *(f"in + {start}" for start in starts), "out", *["0"] * len(results[1:])]
    return f"{'assess' if results[1:] else 'step'}({', '.join(arguments)})"


def emulate(source, tables, results, *, double=False, level="-O2"):
    """Step the export from cold through `tables`: its inputs after the state, a row a sample."""
    source = source.resolve()
    real, rows = np.float64 if double else np.float32, np.hstack(tables)
    words = {
        "CALL": call_of(tables, results),
        "MACRO": source.stem.upper(),
        "NAME": source.stem,
        "REAL": "double" if double else "float",
        "INPUTS": rows.shape[1],
        "RESULTS": results[0],
    }
    firmware = FIRMWARE
    for word, value in words.items():
        firmware = firmware.replace(word, str(value))
    with tempfile.TemporaryDirectory() as folder:

        def run(*command):
            done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=900)
            if done.returncode:
                raise RuntimeError(f"{command[0]} failed: {done.stderr}")
            return done.stdout

        Path(folder, "main.c").write_text(firmware)
        Path(folder, "layout.ld").write_text(LAYOUT)
        rows.astype(real).tofile(Path(folder, "in"))
        # With no start files and no system calls, a use of the heap or of printf would not link.
        linking = ["-nostartfiles", "-Tlayout.ld", "-lm", "-o", "image"]
        run(TOOLS[0], *TARGET, level, f"-I{source.parent}", source, "main.c", *linking)
        board = ["-M", "mps2-an386", "-display", "none", "-nodefaults", "-icount", "shift=0"]
        run(TOOLS[1], *board, "-semihosting", "-kernel", "image")
        flash = int(run("arm-none-eabi-size", "image").split()[6])
        out = np.fromfile(Path(folder, "out"), real).reshape(len(rows) + 1, -1).astype(float)
    self_test, stack, state = out[-1, :3].astype(int).tolist()
    return Emulated(out[:-1, :-2], out[:-1, -2], out[:-1, -1], self_test, flash, stack, state)


def flash_bytes(source, level="-O2"):
    """Return the flash of the export alone: its functions, its tables, and what it links."""
    with tempfile.TemporaryDirectory() as folder:
        linking = ["-nostartfiles", f"-Wl,-e,{source.stem}_step", "-lm", "-o", f"{folder}/image"]
        subprocess.run([TOOLS[0], *TARGET, level, source, *linking], check=True)
        sizes = subprocess.check_output(["arm-none-eabi-size", f"{folder}/image"], text=True)
    return sum(map(int, sizes.split()[6:8]))
