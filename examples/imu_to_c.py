"""Learn the vertical from a log of a gyroscope and an accelerometer, and write it as 16 kB of C.

The log is made up here. A real one has its labels from a reference, such as a camera system.
"""

import re

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation

import nlox_ctrl as nc

DT, SAMPLES = 0.01, 3000
SENSORS, VERTICAL = ["gx", "gy", "gz", "ax", "ay", "az"], ["ux", "uy", "uz"]


def write_log(path, rng):
    """The body rests for five seconds, and then tumbles and shakes."""
    moving = np.arange(SAMPLES)[:, None] >= 500
    rates, shaking = lfilter([0.1], [1, -0.9], rng.normal(0, 6, (2, SAMPLES, 3)), axis=1) * moving
    up = [Rotation.random(random_state=rng).apply([0, 0, 1.0])]
    for turn in Rotation.from_rotvec(-rates[1:] * DT):
        up.append(turn.apply(up[-1]))
    readings = np.hstack([rates + rng.normal(0, 0.004, 3), 9.81 * np.array(up) + shaking])
    readings += rng.normal(size=readings.shape) * np.repeat([0.002, 0.05], 3)
    table = pd.DataFrame(np.hstack([readings, up]), columns=SENSORS + VERTICAL)
    table.set_index(pd.Index(np.arange(SAMPLES) * DT, name="time")).to_csv(path)


logs, rng = [f"imu_{number}.csv" for number in range(6)], np.random.default_rng(0)
for log in logs:
    write_log(log, rng)

*training, test = nc.read_runs(logs, outputs=SENSORS, states=VERTICAL)
observer = nc.train(training, plan=nc.Plan(flash=16_000))

for name, found in (("observer", observer.run(test.y)), ("accelerometer alone", test.y[:, 3:])):
    cosines = (found * test.x).sum(axis=1) / np.linalg.norm(found, axis=1)
    print(f"{name}: {np.degrees(np.sqrt(np.mean(np.arccos(cosines.clip(max=1)) ** 2))):.2f}° RMS")

header = nc.to_c(observer, "firmware", name="vertical").with_suffix(".h")
print(header, "needs", re.search(r"FLASH_BYTES (\d+)", header.read_text())[1], "bytes of flash")
