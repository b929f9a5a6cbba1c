import json
import math
from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import nlox_ctrl as nc
from nlox_ctrl.diagnostics.generalisation import bound_terms
from nlox_ctrl.diagnostics.rollouts import Filters, Rollouts
from plant_models import bioreactor
from tests.core.observers import STRUCTURES, random_observer, random_runs


def with_part(observer, **changes):
    model = observer.model
    return nc.Observer(replace(model, parts=(replace(model.parts[0], **changes),)), 0.1, {})


@pytest.mark.parametrize("inputs", [0, 2])
@pytest.mark.parametrize("structure", STRUCTURES)
def test_no_measured_value_passes_its_proved_bound(structure, inputs):
    observer = random_observer(structure, inputs=inputs, gain=0.03)
    found = nc.diagnose(observer, random_runs(observer, 3, 80))
    z, decoder, forgetting = (
        found[name].values for name in ("z_bounded", "decoder_lipschitz", "forgetting")
    )
    assert z["proved_in_range"] / 40 < z["measured"] <= z["proved_in_range"] < z["proved"]
    assert decoder["proved"] / 20 < decoder["sampled"] <= decoder["proved"] * (1 + 1e-6)
    assert 0 < forgetting["measured_factor"] <= forgetting["proved_factor_in_range"] + 1e-6 < 1
    assert (found["discretisation"].basis == "estimated") == (structure == "paper")
    json.dumps(found.to_dict(), allow_nan=False)


@pytest.mark.parametrize("structure", ["mixed", "paper"])
def test_z_stays_bounded_on_wild_signals_with_gaps_and_a_guard(structure):
    observer = random_observer(structure, gain=5, guarded=True)
    runs = random_runs(observer, reach=1e6)
    runs[0].y[::3], runs[1].u[::2] = np.nan, np.nan
    z = nc.diagnose(observer, runs)["z_bounded"].values
    assert z["proved_in_range"] / 40 < z["measured"] <= z["proved"]


def test_the_papers_bound_on_z_is_reached_by_a_single_pole():
    observer = random_observer("paper", inputs=0)
    observer = with_part(observer, a=-2 * np.eye(3), b=np.eye(3, 2), y_offset=np.zeros(2))
    lowest = nc.Trajectory(y=np.tile([-1.0, -2.0], (200, 1)), dt=0.1)
    z = nc.diagnose(observer, lowest)["z_bounded"].values
    assert z["measured"] == pytest.approx(z["proved_in_range"], rel=1e-9)


def test_the_linear_observer_forgets_at_its_slowest_pole():
    found = nc.diagnose(random_observer("linear"))
    assert list(found["forgetting"].values.values()) == pytest.approx([0.9] * 3, rel=1e-4)
    assert "to 1% in 44 samples" in found["forgetting"].verdict
    assert "random steps" in found["restart"].verdict and found["restart"].holds


def test_strong_feedback_and_an_unstable_filter_make_the_proofs_vacuous():
    observer = random_observer("paper", gain=5)
    assert nc.diagnose(observer, random_runs(observer, 1, 20))["forgetting"].basis == "vacuous"
    unstable = nc.diagnose(with_part(observer, ts=0.6), random_runs(observer, 1, 20))
    assert (unstable["z_bounded"].basis, unstable["z_bounded"].values["proved"]) == (
        "vacuous",
        None,
    )


@pytest.mark.parametrize("structure", STRUCTURES)
def test_the_decoder_under_test_is_the_observers_own(structure):
    observer = random_observer(structure, guarded=True)
    model, (run,) = observer.model, random_runs(observer, 1, 20)
    filters = Filters(model)
    signals = Rollouts(filters, [run], None).signals
    decoded = filters.decode(signals["features"][0], signals["z"][0])
    np.testing.assert_allclose(decoded * model.x.span + model.x.mean, observer.run(run.y, run.u))


def in_casadi(layers, row):
    for layer in layers[:-1]:
        row = ca.tanh(row @ layer.weight + layer.bias[None])
    return row @ layers[-1].weight + layers[-1].bias[None]


def test_the_papers_slope_and_euler_gap_agree_with_casadi_and_scipy():
    observer = random_observer("paper", gain=2)
    model, (run,) = observer.model, random_runs(observer, 1, 20)
    (paper,), z = model.parts, ca.MX.sym("z", 1, 3)
    omega = ca.Function("omega", [z], [in_casadi(paper.omega, z)])
    weight = paper.x_gain * model.mix[0] * model.x.scale / model.x.span
    decoded = ca.vertcat(*(in_casadi(layers, z) for layers in paper.decoders)) * weight
    jacobian = ca.Function("jacobian", [z], [ca.jacobian(decoded, z)])

    def slope(_t, z, y, u):
        return paper.a @ z + paper.b @ y + omega(z).full().reshape(3, 2) @ u

    ys = (run.y - model.y.mean) / model.y.scale * paper.y_gain + paper.y_offset
    us = (run.u - model.u.mean) / model.u.scale * paper.u_gain + paper.u_offset
    euler, exact = [np.zeros(3)], [np.zeros(3)]
    for held in zip(ys[:-1], us[:-1], strict=True):
        euler.append(euler[-1] + 0.1 * slope(0, euler[-1], *held))
        exact.append(solve_ivp(slope, (0, 0.1), exact[-1], args=held, rtol=1e-8).y[:, -1])

    found = nc.diagnose(observer, run)
    gap = np.linalg.norm(np.subtract(euler, exact), axis=1).max()
    assert found["discretisation"].values["gap"] == pytest.approx(gap, rel=1e-3)
    steepest = max(np.linalg.norm(jacobian(z).full(), 2) for z in euler)
    assert found["decoder_lipschitz"].values["sampled"] == pytest.approx(steepest, rel=1e-6)


def test_the_generalisation_terms_match_a_calculation_by_hand():
    constants = {"MN": 400, "c": 2, "Upsilon": 0.5, "X": 1, "L_T": 3, "L_disc_ts": 0.1}
    constants |= {"C_W_T": 2, "C_b_T": 3, "C_W_omega": 5, "C_b_omega": 7}
    constants |= {"L_beta": 0.5, "L_beta_z": 0.75, "L_gamma": 1, "L_gamma_z": 0.25}
    by_hand = {
        "complexity": 210,
        "confidence": math.sqrt(2 * math.log(40)) / 10,
        "discretisation": 0.3,
    }
    assert bound_terms(constants) == (pytest.approx(by_hand), "")
    assert bound_terms(constants | {"L_gamma": 8.5})[0]["complexity"] == pytest.approx(420)
    terms, obstacle = bound_terms(constants | {"L_beta": 1.0})
    assert "complexity" not in terms and "L_beta is 1" in obstacle


def lags(pole):
    return nc.Plant(
        states=[nc.State(f"x{i}", (-i, i)) for i in (1, 2, 3)],
        inputs=[nc.Input(f"u{i}", (-i, i)) for i in (1, 2)],
        outputs=["y1", "y2"],
        dynamics=lambda x, u, p: pole * x[:] + 0.25 * ca.vertcat(u[:], 0),
        measure=lambda x, p: x[:2],
        discrete=True,
        dt=0.1,
    )


@pytest.mark.parametrize(("gain", "basis"), [(0.03, "estimated"), (0.5, "vacuous")])
def test_the_generalisation_bound_stands_beside_the_measured_gap(gain, basis):
    observer = random_observer("paper", gain=gain)
    tests, training = (nc.simulate(lags(0.5), 3, 30, seed=seed) for seed in (1, 2))
    found = nc.diagnose(observer, tests, plant=lags(0.5), training_runs=training)["generalisation"]
    risks = [
        np.mean([(((observer.run(r.y, r.u) - r.x) / [2, 4, 6]) ** 2).sum(axis=1) for r in runs])
        for runs in (tests, training)
    ]
    assert found.values["measured_gap"] == pytest.approx(abs(risks[0] - risks[1]))
    assert found.values["bound"] == pytest.approx(sum(found.values["terms"].values()))
    assert found.basis == basis and (found.values["bound"] > 3 / 4) == (basis == "vacuous")
    constants = found.values["constants"]
    assert constants["MN"] == {"value": 90, "basis": "proved"}
    assert constants["L_beta"] == {"value": pytest.approx(0.5), "basis": "estimated"}
    assert constants["L_gamma"]["value"] == pytest.approx(0.25)

    for plant, reason in [(lags(1.01), "L_beta is 1.01"), (None, "the plant")]:
        found = nc.diagnose(observer, tests, plant=plant, training_runs=training)["generalisation"]
        assert found.basis == "not applicable" and reason in found.verdict


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"subject": "observer.nlox"}, "nc.load"),
        ({"subject": nc.EKF(bioreactor.plant)}, "diagnose its plant instead"),
        ({"subject": lags(0.5), "plant": lags(0.5)}, "equations alone"),
        ({"plant": "bioreactor"}, "must be an nc.Plant"),
        ({"runs": nc.Trajectory(np.ones((20, 2)), np.ones((20, 2)), dt=1)}, "dt = 1"),
        ({"runs": nc.Trajectory(np.ones(20), np.ones((20, 2)), dt=0.1)}, "same signals"),
        ({"runs": nc.Trajectory(np.ones((5, 2)), np.ones((5, 2)), dt=0.1)}, "only 5 samples"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(nc.NloxError, match=message):
        nc.diagnose(**{"subject": random_observer("linear")} | arguments)
