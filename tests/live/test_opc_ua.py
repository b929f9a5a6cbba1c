"""The example, against a real server on the loopback address."""

import asyncio
import runpy
from pathlib import Path

import numpy as np

import nlox_ctrl as nc
from nlox_ctrl.core.signals import ROUTINE
from plant_models import bioreactor

EXAMPLE = Path(__file__).parents[2] / "examples" / "opc_ua.py"


def test_the_server_holds_the_estimates_before_and_after_its_restart():
    example = runpy.run_path(str(EXAMPLE))
    observer, down = nc.load(example["DEMO_OBSERVER"]), list(example["DOWN"])
    (run,) = nc.simulate(bioreactor.plant, 1, 65, seed=4)
    run.y[30] = 50
    held = asyncio.run(example["demo"](observer, run))

    y, u = run.y.copy(), run.u.copy()
    y[down] = u[down] = np.nan
    result = observer.assess(y, u)
    good = result.status & ~int(ROUTINE) == 0
    assert good.any() and not good.all()
    wanted = np.column_stack([result.x_hat, result.lower, result.upper, result.status, good])
    wanted[down] = wanted[down[0] - 1]
    np.testing.assert_array_equal(held, wanted)


def test_a_server_that_takes_neither_time_stamps_nor_quality_gets_the_values():
    example, taken = runpy.run_path(str(EXAMPLE)), []
    ua, observer = example["ua"], nc.load(example["DEMO_OBSERVER"])

    class Strict:
        get_node = staticmethod(str)

        async def read_attributes(self, nodes):
            return [ua.DataValue(ua.Variant(1e9)) for _ in nodes]

        async def write_values(self, _, data, raise_on_partial_error=True):
            plain = all(d.SourceTimestamp is None and d.StatusCode.is_good() for d in data)
            taken.extend(d.Value.Value for d in data if plain)
            return [ua.StatusCode(0 if plain else ua.StatusCodes.BadWriteNotSupported)] * len(data)

    link = example["Link"]("", "")
    link.client = Strict()
    asyncio.run(example["SoftSensor"](observer, link).sample())
    assert len(taken) == 7 and taken[-1] & ~int(ROUTINE)
