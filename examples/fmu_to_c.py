"""From an FMU to an observer in C: estimate the upper tank's level from the lower one's.

It needs FMPy, and pythonfmu to build the FMU. With an FMU of your own, start at `from_fmu`.
"""

from pathlib import Path

from pythonfmu import FmuBuilder

import nlox_ctrl as nc

FmuBuilder.build_FMU(Path(__file__).parent / "models" / "two_tanks.py", dest="tanks.fmu")

plant = nc.from_fmu(
    "tanks.fmu",
    dt=1.0,
    states=["upper"],
    inputs=[nc.Input("pump", (0.05, 0.4), disturbance=0.02)],
    outputs=[nc.Output("lower", noise=0.02)],
)
runs = nc.simulate(plant, runs=100, samples=300)
observer = nc.train(runs[10:], seconds=15)
print(nc.compare({"learned": observer}, runs[:10]))

nc.to_c(observer, "firmware", "tanks")
print("Wrote", *sorted(Path("firmware").iterdir()))
