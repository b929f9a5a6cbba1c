"""What a latent observer predicts of the outputs, along a run or as a plant for MPC."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from nlox_ctrl.blocks.latent import Latent
from nlox_ctrl.blocks.model import Model
from nlox_ctrl.blocks.sample import embed, recover
from nlox_ctrl.core.arrays import Array, forward_filled
from nlox_ctrl.core.errors import whole
from nlox_ctrl.core.metrics import SETTLED_FROM
from nlox_ctrl.tape.recorder import Recorder, Tape

if TYPE_CHECKING:
    from nlox_ctrl.plants.plant import Plant


def latent_names(size: int) -> tuple[str, ...]:
    return tuple(f"latent_{i + 1}" for i in range(size))


def record_prediction(model: Model, latent: Latent) -> Tape:
    """Record one step of the model. Its state is the latent state; it has no measurement."""
    signals = model.signals
    ops = Recorder(0, len(signals.u.names))
    now, u = ops.memory(latent.size), embed(ops, ops.u_prev, signals.u.periods)
    following = ops.store(now, latent.transition(ops, now, model.u.standardise(u)))
    y_now, y_next = (
        recover(ops, model.y.restore(latent.outputs(ops, x)), signals.y) for x in (now, following)
    )
    return ops.finish(y_next=y_next, y_now=y_now)


def build_plant(model: Model, latent: Latent, dt: float) -> Plant:
    # Imported here so that running an observer does not load CasADi.
    import casadi as ca

    from nlox_ctrl.plants.plant import Plant
    from nlox_ctrl.plants.variables import Input, Output, State
    from nlox_ctrl.tape.symbolic import casadi_function

    tape = record_prediction(model, latent)
    sensors, known = model.signals.y, model.signals.u
    x, u = ca.MX.sym("x", latent.size), ca.MX.sym("u", len(known.names))
    p = ca.MX.sym("p", 0)
    following = casadi_function(tape.keeping("next_state"), "transition")(x, p, u)
    measured = casadi_function(tape.keeping("y_now"), "output")(x, p, ca.DM.zeros(u.shape))
    inputs = zip(known.names, known.low, known.high, known.units, known.periods, strict=True)
    outputs = zip(sensors.names, sensors.units, sensors.periods, strict=True)
    plant = Plant(
        name="learned model",
        states=[State(name, initial=0.0) for name in latent_names(latent.size)],
        inputs=[
            Input(name, (low, high), unit, period=turn or None)
            for name, low, high, unit, turn in inputs
        ],
        outputs=[Output(name, unit, period=turn or None) for name, unit, turn in outputs],
        dynamics=ca.Function("dynamics", [x, u, p], [following]),
        measure=ca.Function("measure", [x, p], [measured]),
        dt=dt,
        discrete=True,
    )
    plant._learned = True
    return plant


MOST_AHEAD = 10_000


def _held(observer: Any, u: Array) -> Array:
    """Return the inputs with each missing value replaced by the last one, or else by its mean."""
    return forward_filled(np.vstack([observer.signals.u.mean, u]))[1:]


def predicted(observer: Any, latent: Array, u: Array, ahead: int = 1) -> Array:
    """Return each row's outputs, as predicted `ahead` rows before; NaN in the first rows.

    `latent` holds the observer's estimates of the run, and `u` its inputs.
    """
    ahead = whole("ahead", ahead, 1, MOST_AHEAD)
    found = np.full((len(u), len(observer.y_names)), np.nan)
    if (count := len(u) - ahead) > 0:
        u, states, each = _held(observer, u), latent[:count].copy(), np.arange(count + 1)
        for step in range(ahead):
            inputs = u[step : step + count]
            found[ahead:] = observer._predictions.run(inputs[:, :0], inputs, each, states)
    return found


def simulated(observer: Any, latent: Array, u: Array) -> Array:
    """Return the outputs from the inputs alone, once the first rows have set the state."""
    found = np.full((len(u), len(observer.y_names)), np.nan)
    if len(u) > SETTLED_FROM:
        inputs, start = _held(observer, u)[SETTLED_FROM - 1 : -1], latent[[SETTLED_FROM - 1]]
        ends = np.array([0, len(inputs)])
        found[SETTLED_FROM:] = observer._predictions.run(inputs[:, :0], inputs, ends, start)
    return found


def columns(
    observer: Any, latents: Sequence[Array], inputs: Sequence[Array], ahead: int = 1
) -> dict[str, Array]:
    """Return `predicted` and `simulated` of each output as named columns, runs end to end."""
    runs = list(zip(latents, inputs, strict=True))
    tables = {
        "predicted": np.concatenate([predicted(observer, *run, ahead) for run in runs]),
        "simulated": np.concatenate([simulated(observer, *run) for run in runs]),
    }
    return {
        f"{name}_{kind}": table[:, j]
        for j, name in enumerate(observer.y_names)
        for kind, table in tables.items()
    }
