import math

import casadi as ca
import numpy as np
import pytest

import nlox_ctrl as nc
from nlox_ctrl.cli.plants import find_plant

X, U, P = ca.MX.sym("x", 2), ca.MX.sym("u"), ca.MX.sym("p")


def pendulum(**changes):
    arguments = {
        "states": [nc.State("angle", (-1, 1), "rad"), nc.State("speed", 0.0)],
        "inputs": [nc.Input("torque", (-1, 1))],
        "outputs": ["angle"],
        "parameters": [nc.Parameter("g", 9.0)],
        "dynamics": lambda x, u, p: [x.speed, u.torque - p.g * ca.sin(x.angle)],
        "dt": 0.1,
    }
    return nc.Plant(**arguments | changes)


def unpacking(x, u, p):
    angle, speed = x
    return ca.vertcat(speed, u[:] - p[-1] * ca.sin(angle))


@pytest.mark.parametrize(
    "dynamics",
    [
        lambda x, u, p: (x[1], u["torque"] - p[0] * ca.sin(x[0])),
        lambda x, u, p: {"speed": u.torque - p.g * ca.sin(x.angle), "angle": x.speed},
        unpacking,
        ca.Function("f", [X, U, P], [ca.vertcat(X[1], U - P * ca.sin(X[0]))]),
    ],
)
def test_every_way_to_write_the_equations_gives_the_same_function(dynamics):
    plant = pendulum(dynamics=dynamics)
    assert plant.f([0.5, 2], 0.3, 9).elements() == pytest.approx([2, 0.3 - 9 * math.sin(0.5)])
    assert plant.h([0.5, 2], 9).elements() == [0.5]


@pytest.mark.parametrize(
    ("dynamics", "message"),
    [
        (lambda x, u, p: [x.speed, math.exp(x.angle)], "math.exp"),
        (lambda x, u, p: [x.speed, np.sin(x.angle)], "CasADi's functions"),
        (lambda x, u, p: [x.speed, 1 if x.angle > 0 else 0], "casadi.if_else"),
        (lambda x, u, p: [x.speed, max(x.angle, 0)], "casadi.if_else"),
        (lambda x, u, p: [x.sped, 0], "Did you mean 'speed'"),
        (lambda x, u, p: [x.speed], "returned 1 expressions. Return 2"),
        (lambda x, u, p: {"angle": 0}, r"no expression for \['speed'\]"),
        (lambda x, u, p: {"angle": 0, "Speed": 0}, "Did you mean 'speed'"),
        (lambda x, u, p: None, "returned nothing"),
        (lambda x, u: [0, 0], "positional arguments"),
        ([0, 0], "must be a function"),
        (ca.Function("f", [X, U], [X]), r"sizes \[2, 1, 1\]"),
    ],
)
def test_slips_in_the_equations_are_caught_when_the_plant_is_made(dynamics, message):
    with pytest.raises(nc.NloxError, match=message):
        pendulum(dynamics=dynamics)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pendulum(outputs=["angel"]), "Did you mean 'angle'.*measure="),
        (lambda: pendulum(states=["angle"]), "list of nc.State"),
        (lambda: pendulum(inputs=[], outputs=[]), "an output or an input"),
        (lambda: pendulum(outputs=["angle", "angle"]), "appears 2 times"),
        (lambda: pendulum(dt=-1), "dt must be"),
        (lambda: pendulum(initial=lambda rng: [0]).draw_initial_state(None), "2 finite values"),
        (lambda: pendulum().variant(noise={"speed": 1}), "Unknown output 'speed'"),
        (lambda: pendulum().variant(noise={"angle": -1}), "noise"),
        (lambda: pendulum().variant(noise=0.1), "Give a dict"),
        (lambda: nc.State("a", 2, bounds=(0, 1)), "outside its bounds"),
        (lambda: nc.State("a", (1, 0)), "low <= high"),
        (lambda: nc.State("a", "12"), "low <= high"),
        (lambda: nc.Input("u", (0, math.inf)), "finite"),
        (lambda: nc.Parameter("p", math.nan), "finite value"),
    ],
)
def test_bad_variables_are_refused(make, message):
    with pytest.raises(nc.NloxError, match=message):
        make()


def test_a_variant_leaves_the_original_as_it_was():
    plant = pendulum()
    variant = plant.variant(noise={"angle": 0.1}, parameters={"g": 1.6})
    assert (variant.outputs[0].noise, variant.nominal_parameters[0]) == (0.1, 1.6)
    assert (plant.outputs[0].noise, plant.nominal_parameters[0]) == (0, 9)


OWN_PLANT = """
import nlox_ctrl as nc
from neighbour_of_the_plant import RATE
states = [nc.State("h", 1)]
tank = nc.Plant(states=states, outputs=["h"], dynamics=lambda x, u, p: -RATE * x.h, dt=1)
"""


def test_the_command_line_finds_built_in_plants_and_a_users_own(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path / "undone afterwards")
    assert find_plant("williams_otto")[0].name == "williams-otto"
    assert find_plant("bioreactor-disturbed")[0].inputs[0].disturbance == 0.01
    (tmp_path / "neighbour_of_the_plant.py").write_text("RATE = 3")
    (tmp_path / "own.py").write_text(OWN_PLANT)
    assert float(find_plant(f"{tmp_path}/own.py:tank")[0].f(2, [], [])) == -6
    with pytest.raises(nc.NloxError, match="Choose from: tank"):
        find_plant(f"{tmp_path}/own.py")


@pytest.mark.parametrize(
    ("name", "source", "message"),
    [
        ("bioreacter", "", "Did you mean 'bioreactor'"),
        ("absent.py:plant", "", "There is no file"),
        ("own.py:plant", "a = 1\nb = 1 / 0", "own.py, line 2: ZeroDivisionError"),
        ("own.py:plant", "def (", "SyntaxError.*line 1"),
        ("own.py:plant", "raise SystemExit", "line 1: SystemExit"),
        ("own.py:plant", "plant = 3", "none to choose from"),
    ],
)
def test_a_plant_that_cannot_be_found_is_explained(tmp_path, monkeypatch, name, source, message):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "own.py").write_text(source)
    with pytest.raises(nc.NloxError, match=message):
        find_plant(name)
