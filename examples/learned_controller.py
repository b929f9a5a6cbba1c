"""Learn a controller that needs no solver, write it as C, and run that on an emulated Cortex-M4.

The emulator is QEMU, with arm-none-eabi-gcc. Run this from a checkout.
"""

import sys
from pathlib import Path

import numpy as np

import nlox_ctrl as nc
from plant_models.bioreactor import plant, task

controller = nc.train_controller(plant, task, steps=800, plan=nc.Plan(flash=24_000))
source = nc.to_c(controller, "firmware", name="loop")

sys.path.append(str(Path(__file__).parents[1]))
from benchmarks import cortex_m4  # noqa: E402

if cortex_m4.available():
    # The processor gets the readings, the last inputs and the set-points of a simulated loop.
    loop = nc.closed_loop(plant, controller)
    u_prev = np.vstack([np.mean(plant.inputs[0].bounds), loop.run.u[:-1]])
    run = cortex_m4.emulate(source, [loop.run.y, u_prev, loop.setpoints["x2"][:, None]], [1])
    print(f"\nCortex-M4: {run.instructions.max():,.0f} instructions a step, at most")
    print(f"flash {cortex_m4.flash_bytes(source):,} bytes, stack {run.stack:,} bytes")
    print(f"its moves differ from Python's by {np.abs(run.results - loop.run.u).max():.1e}")
else:
    print(f"\nWrote {source}. Install qemu-system-arm and gcc-arm-none-eabi to run it.")
