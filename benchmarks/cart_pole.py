"""A pole that must stay upright on a cart: an unstable plant, whose tilt is not measured.

A gyro gives the pole's rate of turn, and a camera gives the cart's place at every fifth sample.
"""

import casadi as ca

import nlox_ctrl as nc

GRAVITY = 9.81


def dynamics(x, u, p):
    """Lagrange's equations, for a point mass at the end of a light pole."""
    sine, cosine = ca.sin(x.tilt), ca.cos(x.tilt)
    from_pole = p.pole_mass * sine * (p.length * x.spin**2 - GRAVITY * cosine)
    force = u.force - p.friction * x.speed + from_pole
    acceleration = force / (p.cart_mass + p.pole_mass * sine**2)
    return [x.speed, acceleration, x.spin, (GRAVITY * sine - acceleration * cosine) / p.length]


plant = nc.Plant(
    name="cart-pole",
    states=[
        nc.State("place", initial=(-0.5, 0.5), unit="m"),
        nc.State("speed", initial=(-0.3, 0.3), unit="m/s"),
        nc.State("tilt", initial=(-0.2, 0.2), unit="rad"),
        nc.State("spin", initial=(-0.3, 0.3), unit="rad/s"),
    ],
    inputs=[nc.Input("force", bounds=(-15.0, 15.0), unit="N", disturbance=0.2)],
    outputs=[nc.Output("place", noise=0.003, every=5), nc.Output("spin", noise=0.01)],
    parameters=[
        nc.Parameter("cart_mass", 1.0, unit="kg"),
        nc.Parameter("pole_mass", 0.2, unit="kg"),
        nc.Parameter("length", 0.5, unit="m"),
        nc.Parameter("friction", 0.1, unit="N s/m"),
    ],
    dynamics=dynamics,
    dt=0.02,
)
task = nc.Task(
    setpoints={"place": (0.0, 0.4), "tilt": 0.0}, scales={"place": 0.3, "tilt": 0.18}, samples=500
)
