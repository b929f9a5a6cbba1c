"""Small plants with angles, dead time, algebraic states, tables and awkward numbers."""

import casadi as ca
import numpy as np

import nlox_ctrl as nc

TURN = 2 * np.pi


def boat(period=TURN, **compass):
    """It keeps turning, and its compass wraps half a turn from where its heading does."""
    scale = period / TURN
    return nc.Plant(
        states=[nc.State("heading", (0, period), "°", period=period), nc.State("turn", (1, 2))],
        inputs=[nc.Input("rudder", (1, 3), disturbance=0.05)],
        outputs=[nc.Output("compass", noise=0.02 * scale, period=period, **compass)],
        dynamics=lambda x, u, p: [scale * x.turn, u.rudder - x.turn],
        measure=lambda x, p: [scale * ca.atan2(*(f(x.heading / scale) for f in (ca.sin, ca.cos)))],
        dt=0.1,
    )


def lags(size=1.0, outflow=lambda level: level, **more):
    """Two tanks in a row, of which the second is measured."""
    return nc.Plant(
        states=[nc.State(name, (0, size), bounds=(0, 5 * size)) for name in ("upper", "lower")],
        inputs=[nc.Input("pump", (0, size))],
        outputs=[nc.Output("lower", noise=0.01 * size)],
        dynamics=lambda x, u, p: [
            u.pump - outflow(x.upper),
            outflow(x.upper) - outflow(x.lower),
        ],
        dt=0.1,
        **more,
    )


def table(method):
    grid = np.linspace(-1, 6, 8)
    return lags(outflow=ca.interpolant("valve", method, [grid], 2 * np.tanh(grid / 2)))


def algebraic():
    return nc.Plant(
        states=[nc.State("x", (0, 2), noise=0.01)],
        algebraic=[nc.State("z", 0.5)],
        inputs=[nc.Input("u", (0, 2))],
        outputs=[nc.Output("z", noise=0.005)],
        dynamics=lambda x, u, p: [u.u - x.z],
        residuals=lambda x, u, p: [x.z + x.z**3 - x.x],
        dt=0.3,
    )


def mass_matrix():
    x, u = ca.MX.sym("x", 2), ca.MX.sym("u")
    mass = ca.blockcat([[2 + x[0] ** 2, 0.1], [0.1, 1]])
    return nc.Plant(
        states=[nc.State(name, (0, 1)) for name in "ab"],
        inputs=[nc.Input("u", (0, 1))],
        outputs=[nc.Output("b", noise=0.003)],
        dynamics=ca.Function("f", [x, u], [ca.solve(mass, ca.vertcat(u - x[0], x[0] - x[1]))]),
        dt=0.3,
    )


def room():
    """Dead times with fractions, an output that reads an input, and a slow, coarse sensor."""
    return nc.Plant(
        states=[nc.State("air", (15, 25), noise=0.02), nc.State("wall", (15, 25))],
        inputs=[nc.Input("heat", (0, 10), delay=2.5), nc.Input("sun", (0, 1), manipulated=False)],
        outputs=[
            nc.Output("reading", noise=0.05, delay=1.25),
            nc.Output("wall", resolution=0.5, every=3),
        ],
        parameters=[nc.Parameter("loss", 0.1, bounds=(0.09, 0.11))],
        dynamics=lambda x, u, p: [
            0.2 * (u.heat + x.wall - x.air),
            0.1 * (x.air - x.wall) - p.loss * (x.wall - 15),
        ],
        measure=lambda x, u, p: [x.air + 2 * u.sun, x.wall],
        dt=1.0,
    )


AWKWARD = {
    "angle": boat(360, delay=0.15),
    "room": room(),
    "algebraic": algebraic(),
    "solve": mass_matrix(),
    "linear table": table("linear"),
    "spline table": table("bspline"),
    "empty tank": lags(outflow=lambda level: ca.sqrt(ca.fmax(level, 0))),
    "tiny": lags(1e-9),
}
