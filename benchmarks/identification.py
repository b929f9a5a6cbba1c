"""`nc.identify` with default settings and no labels: errors, honesty of the deviations, and time.

pendulum: many seeds, with and without undeclared process noise; then with a term that it lacks.
reactor: Williams-Otto with rates 15 to 20 % off, and ten logs of 400 samples with 1 % noise.
emps: Janot, Gautier and Brunot's positioning axis, against the values that they publish.
"""

import dataclasses
import time

import casadi as ca
import numpy as np

import nlox_ctrl as nc
from benchmarks import cases, real_logs
from plant_models import williams_otto

PUBLISHED = {"mass": 95.1, "viscous": 203.5, "coulomb": 20.4, "offset": -3.2}
TRUE = {"g": 9.0, "c": 0.4, "b": 1.5}
ROUGH = {"g": (7.0, 4, 14), "c": (0.8, 0, 2), "b": (1.0, 0.3, 3)}


def uncertain(rough):
    return [nc.Parameter(name, value, bounds=bounds) for name, (value, *bounds) in rough.items()]


def swinging(parameters, noise=0.0, drag=0.0):
    return nc.Plant(
        states=[nc.State("angle", (-1, 1)), nc.State("speed", (-1, 1), noise=noise)],
        inputs=[nc.Input("torque", (-2, 2))],
        outputs=[nc.Output("angle", noise=0.02)],
        parameters=parameters,
        dynamics=lambda x, u, p: [
            x.speed,
            p.b * u.torque - p.g * ca.sin(x.angle) - (p.c + drag * ca.fabs(x.speed)) * x.speed,
        ],
        dt=0.05,
    )


def logs(plant, runs, samples, seed):
    made = nc.simulate(plant, runs, samples, seed=cases.SEED + seed, tolerance=1e-7)
    return [cases.altered(run, x=None) for run in made]


def timed(plant, runs, **settings):
    began = time.process_time()
    return nc.identify(plant, runs, **settings).fit, time.process_time() - began


def pendulum(table, options):
    model, exact = swinging(uncertain(ROUGH)), [nc.Parameter(*item) for item in TRUE.items()]
    for noise in (0.0, 0.03):
        true, seeds = swinging(exact, noise), range(100, 102 if options.steps else 120)
        fits = [timed(model, logs(true, 3, 200, seed))[0] for seed in seeds]
        scores = np.array([(fit.values - list(TRUE.values())) / fit.deviations for fit in fits])
        what = f"pendulum, process noise {noise:g}, {len(seeds)} seeds"
        table.note(f"{what}: RMS of error / stated deviation", np.sqrt(np.mean(scores**2)))
        table.check(f"{what}: within 2 deviations", np.mean(np.abs(scores) < 2), "≥", 0.9)
        false = sum(fit.residual is not None or bool(fit.warnings) for fit in fits)
        table.check(f"{what}: fits with a false residual or warning", false, "≤", 1)
    runs = logs(swinging(exact, drag=0.8), 5, 300, 0)
    for residual in (False, True):
        error = timed(model, runs, residual=residual)[0].held_out[0].rmse
        table.note(
            f"pendulum that lacks its drag, {residual=}: held-out RMSE / noise", error / 0.02
        )


def reactor(table, options):
    true = williams_otto.plant.variant(noise={"E": 0.004, "P": 0.0012})
    model, rates = true.variant(), true.nominal_parameters[:3]
    wrong = [
        dataclasses.replace(p, value=value, bounds=(0.6 * value, 1.4 * value))
        for p, value in zip(true.parameters, rates * [1.2, 0.85, 1.15], strict=False)
    ]
    model.parameters = (*wrong, true.parameters[3])
    fit, spent = timed(model, logs(true, *((2, 50) if options.steps else (10, 400)), 0))
    table.note(
        "Williams-Otto: largest error of a rate", 100 * max(abs(fit.values / rates - 1)), "%"
    )
    table.note("the same, in stated deviations", max(abs(fit.values - rates) / fit.deviations))
    table.note("CPU time", spent, "s")


def emps(table, options):
    rough = {"mass": (70, 30, 200), "viscous": (150, 50, 400), "coulomb": (10, 0, 50)}
    plant = nc.Plant(
        states=[nc.State("position", (0, 0.25)), nc.State("velocity", (-0.1, 0.1))],
        inputs=[nc.Input("force", (-150, 150))],
        outputs=["position"],
        parameters=uncertain(rough | {"offset": (0, -10, 10)}),
        dynamics=lambda x, u, p: [
            x.velocity,
            (u.force - p.viscous * x.velocity - p.coulomb * ca.sign(x.velocity) - p.offset)
            / p.mass,
        ],
        dt=1e-3,
    )
    [run] = nc.read_runs(options.data / "emps/train.csv", inputs="force", outputs="position")
    run = run[200 : 1200 if options.steps else -200]
    for residual in (False, True):
        fit, spent = timed(plant, run, residual=residual)
        for name, value, deviation in zip(fit.names, fit.values, fit.deviations, strict=True):
            found = f"{value:.4g} ± {deviation:.2g}"
            table.row(f"EMPS, {residual=}: {name}, published as {PUBLISHED[name]}", found)
        table.note("held-out RMSE of the position, 100 ahead", 1e6 * fit.held_out[0].rmse, "µm")
        table.check("CPU time", spent, "≤", 40, "s")


PARTS = {part.__name__: part for part in (pendulum, reactor, emps)}

if __name__ == "__main__":
    real_logs.main(__doc__, PARTS, lambda table, name, options: PARTS[name](table, options))
