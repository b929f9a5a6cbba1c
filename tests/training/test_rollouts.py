"""The compiled loop that trains a controller, against CasADi and finite differences."""

import casadi as ca
import numpy as np
import pytest

import nlox_ctrl as nc
from nlox_ctrl.control.law import ControlLaw
from nlox_ctrl.control.scenarios import Scenarios, features_for
from nlox_ctrl.training.engines.architecture import Architecture
from nlox_ctrl.training.engines.compiled import lanes, rollouts
from tests.control.plants import room


def test_each_operation_gives_what_casadi_gives():
    a, b = ca.SX.sym("a"), ca.SX.sym("b")
    unary = """fabs sign floor ceil sqrt exp expm1 log log1p erf sin cos tan asin acos atan sinh
        cosh tanh asinh atanh logic_not""".split()
    binary = "fmin fmax copysign fmod remainder hypot atan2 logic_and logic_or".split()
    results = [getattr(ca, name)(a) for name in unary] + [getattr(ca, n)(a, b) for n in binary]
    results += [a + b, a - b, a * b, a / b, a**b, a**2, a**2.5, 2 * a, -a, 1 / a, ca.acosh(1 + a)]
    results += [a < b, a <= b, a == b, a != b, ca.if_else(a < b, a, 3), ca.SX(7), b]
    function = ca.Function("all", [a, b], [ca.vertcat(*results)])
    given = np.random.default_rng(0).uniform([[0.05], [-1]], 0.95, (2, lanes.LANES))
    given[1, 0] = given[0, 0]
    code = lanes.code_of(function)
    registers = lanes.registers_for(code)
    registers[:2] = given
    lanes.evaluate(code, registers)
    expected = function(given[:1], given[1:]).full()
    np.testing.assert_allclose(registers[code.results], expected, rtol=1e-12, atol=1e-15)


@pytest.mark.parametrize("guidance", [0.0, 1.0])
def test_the_gradient_is_that_of_the_windows_cost(guidance, monkeypatch):
    # The restart of a lost loop is a jump, which has no derivative.
    monkeypatch.setattr("nlox_ctrl.control.scenarios._LOST", np.inf)
    task = nc.Task({"air": (20, 22)}, rate_limits={"heat": 3}, limits={"wall": (10, 20.5)})
    law, rng, window = ControlLaw(room(), task), np.random.default_rng(0), 8
    scenarios = Scenarios(law, features_for(law), window)
    table = scenarios.table(rng, window * lanes.LANES, np.inf)
    starts = window * np.arange(lanes.LANES)
    table.restart[starts], table.steady[:], table.manual[:] = 1, 1, 0
    count = scenarios.feature_count
    codes = rollouts.codes_of(scenarios.step)
    loop = rollouts.Loop(*codes, np.hstack(table), np.zeros(count), np.full(count, 0.7))
    plan = nc.Plan(stages=2, filters=4, pairs=1, hidden=5, depth=1, width=6)
    shape = Architecture.planned(plan, count, 1)
    weights = shape.initial(rng, 10)
    weights += 0.1 * rng.normal(size=len(weights)).astype(np.float32)

    def rolled(at):
        own = rollouts.rollouts_of(loop, shape, window, starts)
        return own, rollouts.roll_out(np.float32(at), loop, own, guidance) * window * lanes.LANES

    own, _ = rolled(weights)
    rollouts.roll_back(weights, loop, own, np.inf)
    for _ in range(4):
        step = 1e-3 * rng.normal(size=len(weights))
        change = (rolled(weights + step)[1] - rolled(weights - step)[1]) / 2
        size = 1e-3 * float(np.linalg.norm(own.gradient))
        assert own.gradient @ step == pytest.approx(change, abs=0.005 * size)
