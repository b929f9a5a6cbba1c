"""An observer from an FMU, against one from the same equations in CasADi.

pythonfmu builds each FMU. Both observers have default settings and as many runs, with different
seeds, and are scored on the same test runs. With its states set, the FMU starts as the CasADi plant
does. With a lead-in it cannot, so that observer is scored on the test runs of both.
"""

import tempfile
from pathlib import Path

import casadi as ca
from pythonfmu import FmuBuilder

import nlox_ctrl as nc
from benchmarks import cases
from benchmarks.table import Targets

SLAVE = """
from math import exp, sqrt
from pythonfmu import Fmi2Causality, Fmi2Initial, Fmi2Slave, Real

class Model(Fmi2Slave):
    def __init__(self, **arguments):
        super().__init__(**arguments)
        self.a, self.b, self.u = {start}
        self.register_variable(Real("u", causality=Fmi2Causality.input))
        for name in "ab":
            self.register_variable(
                Real(name, causality=Fmi2Causality.output, initial=Fmi2Initial.exact)
            )

    def do_step(self, time, step):
        rates = lambda a, b, u=self.u: {rates}
        for h in [step / 8] * 8:
            da, db = rates(self.a, self.b)
            da, db = rates(self.a + h / 2 * da, self.b + h / 2 * db)
            self.a, self.b = self.a + h * da, self.b + h * db
        return True
"""
REACTION = "exp(4000 * (1 / 330 - 1 / b)) * a"
# The rates of a and b, the ranges of a, b and u, the noise of b's sensor, and dt.
PLANTS = {
    "tanks": (
        "(u - 0.2 * sqrt(a), 0.2 * sqrt(a) - 0.15 * sqrt(b))",
        [(0.2, 3.5), (0.5, 6), (0.05, 0.4)],
        0.02,
        1.0,
    ),
    "reactor": (
        f"(1 - a - {REACTION}, 310 - b + 25 * {REACTION} + 2 * (u - b))",
        [(0.2, 0.9), (310, 340), (290, 360)],
        0.1,
        0.1,
    ),
}


def measure(name, table, quick, folder):
    rates, (a, b, u), noise, dt = PLANTS[name]
    script = folder / f"{name}_slave.py"
    script.write_text(SLAVE.format(rates=rates, start=[sum(r) / 2 for r in (a, b, u)]))
    file = FmuBuilder.build_FMU(script, dest=folder / f"{name}.fmu")
    states = [nc.State("a", a), nc.State("b", b)]
    signals = {
        "inputs": [nc.Input("u", u, disturbance=0.02 * (u[1] - u[0]))],
        "outputs": [nc.Output("b", noise=noise)],
        "dt": dt,
    }

    def dynamics(x, u, p):
        return list(eval(rates, {"a": x.a, "b": x.b, "u": u.u, "exp": ca.exp, "sqrt": ca.sqrt}))

    plants = {
        "CasADi": nc.Plant(states=states, dynamics=dynamics, **signals),
        "states set": nc.from_fmu(file, states=states, **signals),
        "lead-in": nc.from_fmu(file, states=["a", "b"], **signals),
    }
    count, steps = (10, 50) if quick else (200, None)
    runs = {
        key: nc.simulate(plant, count, 300, seed=cases.SEED + i)
        for i, (key, plant) in enumerate(plants.items())
    }
    observers = {key: nc.train(made, steps=steps) for key, made in runs.items()}
    for key, source in (("states set", "CasADi"), ("lead-in", "lead-in"), ("lead-in", "CasADi")):
        tests = nc.simulate(plants[source], count, 300, seed=cases.SEED + 10)
        ours, theirs = (cases.score(observers[k], tests, runs["CasADi"]) for k in (key, "CasADi"))
        what = f"{name}, {key}, on runs of {'the FMU' if source != 'CasADi' else source}"
        table.check(f"{what}: whole", ours.rsse / theirs.rsse, "≤", 1.1, "×")
        table.check(f"{what}: settled", ours.rsse_settled / theirs.rsse_settled, "≤", 1.1, "×")


if __name__ == "__main__":
    quick, names = cases.options(__doc__, {name: name for name in PLANTS})
    table = Targets()
    with tempfile.TemporaryDirectory() as folder:
        for name in names:
            measure(name, table, quick, Path(folder))
