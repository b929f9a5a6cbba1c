import math
import os
import subprocess
import sys
import tempfile

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import nlox_ctrl as nc

INTERFACES = "co-simulation", "model-exchange"
SIGNALS = {
    "states": [nc.State("tank.x", (0, 1))],
    "inputs": [nc.Input("u", (0.2, 0.8), disturbance=0.02, delay=0.4)],
    "outputs": [nc.Output("y", noise=0.01, delay=0.2, every=2, resolution=1e-6)],
    "parameters": [nc.Parameter("k", 1.0, bounds=(0.5, 2))],
}


def twin(**changes):
    """The equations of lag.c, in CasADi."""
    return nc.Plant(
        dynamics=lambda x, u, p: [p.k * (u.u - x[0])],
        measure=lambda x, u, p: [2 * x[0] + u.u],
        dt=0.2,
        **SIGNALS | changes,
    )


def held(level):
    return lambda rng, samples, bounds: np.full(samples, level)


def assert_same(runs, others):
    for run, other in zip(runs, others, strict=True):
        for key in "xyu":
            np.testing.assert_allclose(getattr(run, key), getattr(other, key), atol=1e-4)


@pytest.mark.parametrize("interface", INTERFACES)
@pytest.mark.parametrize("version", [2, 3])
def test_runs_are_those_of_the_same_equations_in_casadi(lags, version, interface):
    plant = nc.from_fmu(lags[version], interface=interface, **SIGNALS)
    task = nc.Task({"y": 1.0}, disturbances={"k": (0, 0.5), "u": 0.05})
    assert_same(task.simulate(plant, 5, 120, seed=4), task.simulate(twin(), 5, 120, seed=4))


def test_runs_under_feedback_are_too(lags):
    def controller(now):
        return [1.2 - now.x["tank.x"]]

    plant = nc.from_fmu(lags[3], lead_in=0, **SIGNALS)
    ours, theirs = (
        nc.simulate(p, 2, 30, controller=lambda now: [1 - now.x[0]]) for p in (plant, twin())
    )
    assert_same(ours, theirs)
    led = nc.from_fmu(lags[3], inputs=["u"], lead_in=2000)
    firsts = [run.x[0, 0] for run in nc.simulate(led, 3, 5, controller=controller)]
    assert firsts == pytest.approx([0.6] * 3, abs=1e-3)


@pytest.mark.parametrize("version", [2, 3])
def test_state_events_and_time_events(lags, version):
    plant = nc.from_fmu(
        lags[version],
        0.3,
        states=["tank.x", "laps"],
        inputs=["u"],
        parameters=[nc.Parameter("top", 0.5)],
        interface="model-exchange",
        lead_in=0,
    )
    [run] = nc.simulate(plant, 1, 20, inputs=held(1.0))
    t = 0.3 * np.arange(20)
    since = (t - math.log(0.75)) % math.log(2)
    assert run.x[:, 0] == pytest.approx(1 - np.exp(-since), abs=1e-3)
    assert run.x[:, 1].tolist() == [3 * k // 5 for k in range(20)]


def test_whole_numbers_and_arrays(lags):
    plant = nc.from_fmu(
        lags[3], outputs=["geared", "pair[1]", "pair[2]"], parameters=[nc.Parameter("pair[2]", 5)]
    )
    [run] = nc.simulate(plant, 1, 1000)
    assert set(run.u[:, 1]) == {0, 1, 2, 3}
    assert (run.y[1:, 0] == 10 * run.u[:-1, 1]).all() and (run.y[:, 1:] == [7, 5]).all()


def test_a_lead_in_varies_states_that_cannot_be_set_and_a_seed_repeats_it(tanks):
    with pytest.warns(nc.NloxWarning, match="does not let upper be set"):
        plant = nc.from_fmu(
            tanks, 1.0, states=[nc.State("upper", (9, 10))], inputs=[nc.Input("pump", (0.05, 0.4))]
        )
    runs = nc.simulate(plant, 30, 10, seed=1)
    firsts = [run.x[0, 0] for run in runs]
    assert min(firsts) < 0.7 and 3 < max(firsts) <= 4
    assert_same(runs[:3], nc.simulate(plant, 3, 10, seed=1))
    for run in runs[:3]:

        def rates(t, h, pump=run.u[0, 0]):
            return pump - 0.2 * h[0] ** 0.5, 0.2 * h[0] ** 0.5 - 0.15 * h[1] ** 0.5

        reached = solve_ivp(rates, (0, 1), [run.x[0, 0], run.y[0, 0]], rtol=1e-8).y[:, -1]
        assert reached == pytest.approx([run.x[1, 0], run.y[1, 0]], abs=1e-3)


@pytest.mark.parametrize(
    ("fault", "interface", "told"),
    [
        (1, "co-simulation", "the FMU crashed"),
        (2, "co-simulation", r"hung for 0\.5 s in one sample"),
        (3, "co-simulation", "failed at time 0: fmi2DoStep failed.*the pump ran dry"),
        (3, "model-exchange", "failed at time 0: fmi2GetDerivatives failed.*the pump ran dry"),
        (4, "co-simulation", "gave nan for 'y'"),
    ],
)
def test_a_failure_costs_one_run(lags, fault, interface, told, tmp_path, monkeypatch):
    def level(rng, samples, bounds):
        return np.full(samples, rng.choice([0.3, 0.5, 0.7, 1.0]))

    def plant(fault):
        settings = {"interface": interface, "lead_in": 0, "timeout": 0.5}
        return nc.from_fmu(
            lags[2], inputs="u", parameters=[nc.Parameter("fault", fault)], **settings
        )

    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    healthy = [run for run in nc.simulate(plant(0), 6, 5, inputs=level) if run.u[0, 0] < 0.9]
    assert 0 < len(healthy) < 6
    with pytest.warns(nc.NloxWarning, match=f"{6 - len(healthy)} of 6 runs.*{told}"):
        assert_same(nc.simulate(plant(fault), 6, 5, inputs=level), healthy)
    assert not os.listdir(tmp_path)


def test_an_fmu_that_always_fails_is_given_up(lags):
    drawn = []
    plant = nc.from_fmu(lags[3], inputs="u", parameters=[nc.Parameter("fault", 1)], lead_in=0)
    with pytest.raises(
        nc.NloxError, match=r"No run of 'lag' succeeded\. In run 1, the FMU crashed"
    ):
        nc.simulate(plant, 500, 5, inputs=lambda *given: drawn.append(1) or held(1.0)(*given))
    assert len(drawn) < 100


def test_an_fmu_that_starts_once_in_a_process_gets_a_new_one(lags):
    once, usual = (nc.from_fmu(lags[2], parameters=[nc.Parameter("fault", f)]) for f in (5, 0))
    assert_same(nc.simulate(once, 4, 5), nc.simulate(usual, 4, 5))


def test_a_script_needs_no_guard(lags, tmp_path):
    script = tmp_path / "job.py"
    script.write_text(
        f"import nlox_ctrl as nc\nprint(len(nc.simulate(nc.from_fmu({str(lags[2])!r}), 4, 5)))\n"
    )
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=60)
    assert (done.stdout.strip(), done.stderr) == ("4", "")


def test_the_closed_loop_is_that_on_the_same_equations(lags):
    plain = {"outputs": [nc.Output("y", noise=0.01)], "inputs": [nc.Input("u", (0, 1))]}
    model, plant = twin(**plain), nc.from_fmu(lags[3], **SIGNALS | plain)
    task = nc.Task(
        {"tank.x": [0.3, 0.6]},
        samples=30,
        limits={"y": (0, 1.7)},
        disturbances={"k": (0, 0.3)},
        economic_cost=lambda x, u: 0.1 * x.y * u.u,
    )
    mpc = nc.MPC(model, task)
    for estimator, x0 in ((None, [0.1]), (nc.EKF(model), None)):
        ours, theirs = (nc.closed_loop(p, mpc, estimator, seed=2, x0=x0) for p in (plant, model))
        assert_same([ours.run], [theirs.run])
        assert ours.costs == pytest.approx(theirs.costs, abs=1e-4)
        assert ours.signals["y"] == pytest.approx(theirs.signals["y"], abs=1e-4)
    crashing = nc.from_fmu(lags[3], **SIGNALS | plain | {"parameters": [nc.Parameter("fault", 1)]})
    with pytest.raises(nc.NloxError, match="In the closed loop on 'lag', the FMU crashed"):
        nc.closed_loop(crashing, nc.MPC(model, nc.Task({"tank.x": 0.99})))
    with pytest.raises(nc.NloxError, match="x0 needs an FMU whose states can all be set"):
        nc.closed_loop(nc.from_fmu(lags[3], inputs="u", parameters="k"), mpc, x0=[0.1])
