import math

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

import nlox_ctrl as nc
from nlox_ctrl.core import circle


def wheel(initial=10.0, period=360, **state):
    return nc.Plant(
        states=[nc.State("angle", initial, period=period, **state)],
        outputs=[nc.Output("angle", noise=3.0, resolution=5)],
        dynamics=lambda x, u, p: [47],
        dt=1.0,
    )


@pytest.mark.parametrize(
    ("plant", "start"),
    [
        (wheel(), 0),
        (wheel(-10.0), -180),
        (wheel((-90, 270)), -90),
        (wheel(bounds=(-180, 180)), -180),
    ],
)
def test_states_and_readings_stay_within_one_turn(plant, start):
    [run] = nc.simulate(plant, 1, 200)
    assert (run.periods, run[3:5].bounds) == ({"angle": 360}, {"angle": (start, start + 360)})
    turned = run.x[0, 0] + 47 * np.arange(200)
    assert_allclose(
        np.exp(1j * np.radians(run.x[:, 0])), np.exp(1j * np.radians(turned)), atol=1e-6
    )
    for values in (run.x, run.y):
        assert start <= values.min() < start + 10 and start + 350 < values.max() < start + 360


def test_a_reading_wraps_where_its_equation_does():
    def compass(measure):
        plant = nc.Plant(
            states=[nc.State("turned", 0.0)],
            outputs=[nc.Output("compass", noise=0.3, period=2 * math.pi)],
            dynamics=lambda x, u, p: [1],
            measure=lambda x, p: [measure(x.turned)],
            dt=0.7,
        )
        y = nc.simulate(plant, 1, 300)[0].y
        return y.min(), y.max()

    assert compass(lambda a: a) == pytest.approx((0, 2 * math.pi), abs=0.1)
    assert compass(lambda a: ca.atan2(ca.sin(a), ca.cos(a))) == pytest.approx((-3.1, 3.1), abs=0.05)


def test_a_difference_goes_the_shorter_way_round():
    found = circle.difference([[359, 359], [1, np.nan]], [[1, 1], [359, 0]], [360, 0])
    assert_allclose(found, [[-2, 358], [2, np.nan]])


class Ahead:
    """Always 2 degrees ahead of the reading, in another turn."""

    def initial_state(self):
        return None

    def step(self, state, y, u_prev):
        return (y + 182) % 360 - 180, state


def test_a_comparison_scores_on_the_circle_with_the_period_as_the_range():
    x = np.arange(100.0) * 3 % 360
    run = nc.Trajectory(y=x, x=x, x_names=["angle"], periods={"angle": 360})
    result = nc.compare({"ahead": Ahead()}, run)["ahead"]
    assert result.score.rmse == pytest.approx(2)
    assert_allclose([*result.rsse_by_sample, *result.rsse_by_run], 2 / 360)


@pytest.mark.parametrize("period", [0, -1, math.nan, math.inf, "360", True])
def test_a_period_must_be_a_positive_number(period):
    for make in (
        lambda: nc.State("a", 0, period=period),
        lambda: nc.Output("a", period=period),
        lambda: nc.Input("a", (0, 1), period=period),
        lambda: nc.Trajectory(y=[0, 1], y_names=["a"], periods={"a": period}),
    ):
        with pytest.raises(nc.NloxError, match="period of 'a' must be a finite number, above zero"):
            make()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: wheel(bounds=(0, 90)), "span one period"),
        (lambda: nc.Trajectory(y=[0, 1], periods={"y2": 1}), "Did you mean 'y1'"),
        (lambda: nc.Trajectory(y=[0, 1], x=[0, 1], bounds={"x1": (1, 0)}), "low <= high"),
        (lambda: nc.Trajectory(y=[0, 1], bounds=(0, 1)), "must be a dict"),
    ],
)
def test_periods_and_bounds_that_do_not_fit_are_refused(make, message):
    with pytest.raises(nc.NloxError, match=message):
        make()


def test_plain_variables_keep_the_repr_that_stored_sweeps_hash():
    assert (
        repr(nc.Input("u", (0, 1)))
        == "Input(name='u', bounds=(0.0, 1.0), unit='', disturbance=0.0)"
    )
    assert repr(nc.Output("y", every=2)) == "Output(name='y', unit='', noise=0.0, every=2)"


@pytest.mark.parametrize("kind", [nc.EKF, nc.UKF, nc.MHE])
def test_no_filter_jumps_where_a_compass_wraps(kind):
    boat = nc.Plant(
        states=[nc.State("heading", (-3, 3), period=2 * np.pi), nc.State("turn", (0, 0.5))],
        inputs=[nc.Input("rudder", (0, 1), disturbance=0.05)],
        outputs=[nc.Output("compass", "rad", noise=0.02, period=2 * np.pi)],
        dynamics=lambda x, u, p: [x.turn, u.rudder - x.turn],
        measure=lambda x, p: [ca.atan2(ca.sin(x.heading), ca.cos(x.heading))],
        dt=0.1,
    )
    [run] = nc.simulate(boat, runs=1, samples=400, seed=1)
    assert (np.abs(np.diff(run.y[20:, 0])) > 6).any()
    errors = (kind(boat).run(run.y, run.u) - run.x)[20:, 0]
    assert np.abs(np.angle(np.exp(1j * errors))).max() < 0.1
