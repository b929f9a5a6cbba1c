"""Works out an observer's bounds from its weights, and measures the same quantities on runs."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from nlox_ctrl.blocks.bounds import ARRAYS
from nlox_ctrl.blocks.model import Model
from nlox_ctrl.blocks.network import NetworkBounds
from nlox_ctrl.core.arrays import Array, same_dt
from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.core.files import json_number
from nlox_ctrl.core.matching import with_timing
from nlox_ctrl.core.text import percent
from nlox_ctrl.core.timing import check_even
from nlox_ctrl.core.trajectory import Trajectory, as_runs
from nlox_ctrl.diagnostics.findings import Diagnosis, Finding
from nlox_ctrl.diagnostics.generalisation import generalisation
from nlox_ctrl.diagnostics.rollouts import LENGTH, RUNS, Filters, Rollouts, largest_gain
from nlox_ctrl.observer import Observer
from nlox_ctrl.paper.observer import PaperObserver
from nlox_ctrl.plants.plant import Plant
from nlox_ctrl.plants.simulation import simulate

LEFT = 0.01
_ROUNDING = 1e-9


def forgetting(filters: Filters, rollouts: Rollouts) -> Finding:
    always, in_range = (max(p.factor for p in filters.prove(flag)) for flag in (False, True))
    measured = _measured_factor(filters, rollouts)
    if in_range >= 1:
        verdict = (
            "Nothing proves that two copies of this observer converge: z feeds back through ω, "
            f"and the weights bound the growth of a gap only by a factor of {in_range:.4g} a "
            "sample, which is not below 1."
        )
    else:
        verdict = "A gap in z between two copies of the observer shrinks at least "
        if math.isclose(1 - always, 1 - in_range, rel_tol=0.01):
            verdict += f"{_speed(always)}, whatever the signals are."
        else:
            verdict += _speed(in_range)
            verdict += " while the filters' signals stay in the training range. Outside it, "
            verdict += f"at least {_speed(always)}." if always < 1 else "nothing is proved."
        in_series = filters.model.latent or filters.rotating
        if in_series or any(isinstance(part, NetworkBounds) for part in filters.parts):
            verdict += " A stage that reads an earlier one lags behind it, at the same final rate."
    verdict += f"\nMeasured {rollouts.source}, the slowest gap " + (
        f"shrank {_speed(measured)}." if measured < 1 else "did not shrink."
    )
    if filters.model.guard is not None and in_range < 1:
        verdict += (
            "\nThe guard compares each measurement with its own prediction, so two copies can "
            "reject different ones. The proof covers copies whose guards pass on the same values; "
            "`restart` measures the observer with its guard."
        )
    values = {
        "proved_factor": json_number(always),
        "proved_factor_in_range": json_number(in_range),
        "measured_factor": measured,
    }
    if in_range < 1:
        return Finding("forgetting", "proved", verdict, True, values)
    return Finding("forgetting", "vacuous", verdict, None, values)


def _speed(factor: float) -> str:
    samples = math.ceil(math.log(LEFT) / math.log(factor)) if factor > 0 else 1
    return f"by {100 * (1 - factor):.3g}% a sample (to {LEFT:.0%} in {samples:,} samples)"


def _measured_factor(filters: Filters, rollouts: Rollouts) -> float:
    """Perturb z in mid-run, and return the worst mean factor by which the gap then changes."""
    start, z = rollouts.length // 5, rollouts.signals["z"]
    size = z.std() or 1.0
    knock = rollouts.rng.normal(0, size, z[:, 0].shape)
    states = rollouts.signals["state"][:, start - 1].copy()
    states[:, filters.columns] += knock
    gaps = np.linalg.norm(rollouts.play(start, states)["z"] - z[:, start:], axis=2)
    factors = []
    for gap in np.column_stack([np.linalg.norm(knock, axis=1), gaps]):
        end = max(int(np.flatnonzero(gap > _ROUNDING * gap[0])[-1]), 1)
        # The fast modes die first, so the later half shows the lasting rate.
        factors.append((gap[end] / gap[end // 2]) ** (1 / (end - end // 2)))
    return float(max(factors))


def restart(model: Model, rollouts: Rollouts) -> Finding:
    start, signals = rollouts.length // 5, rollouts.signals
    fresh = rollouts.play(start, np.zeros_like(signals["state"][:, 0]))["x_hat"]
    gaps = (abs(fresh - signals["x_hat"][:, start:]) * model.x.relative_scale).max(axis=(0, 2))
    samples = int(np.flatnonzero(gaps > LEFT).max(initial=-1)) + 1
    verdict = f"Restarted cold in mid-run {rollouts.source}, "
    if samples < len(gaps):
        verdict += (
            f"every estimate was back within {LEFT:.0%} of its range after {samples} samples."
        )
        return Finding("restart", "estimated", verdict, True, {"samples": samples})
    verdict += (
        f"an estimate still differed by {gaps[-1]:.1%} of its range {len(gaps)} samples later, "
        "where the runs end."
    )
    return Finding("restart", "estimated", verdict, None, {"samples": None})


def z_bound(filters: Filters, rollouts: Rollouts) -> Finding:
    always, in_range = (math.hypot(*(p.radius for p in filters.prove(f))) for f in (False, True))
    measured = float(np.linalg.norm(rollouts.signals["z"], axis=2).max())
    values = {
        "proved": json_number(always),
        "proved_in_range": json_number(in_range),
        "measured": measured,
    }
    seen = f"The largest ‖z‖ {rollouts.source} was {measured:.4g}."
    if math.isinf(always):
        verdict = f"I + ts A is not Schur stable, so nothing bounds z. {seen}"
        return Finding("z_bounded", "vacuous", verdict, None, values)
    verdict = (
        f"From a cold start, ‖z‖ stays below {in_range:.4g} while the signals are in the training "
        f"range, and below {always:.4g} whatever they are, gaps and faults included. {seen}"
    )
    return Finding("z_bounded", "proved", verdict, True, values)


def decoder_lipschitz(filters: Filters, rollouts: Rollouts) -> Finding:
    features, z = rollouts.points("features", "z")
    sampled = largest_gain(lambda z: filters.decode(features, z), filters.decoded(features, z))
    proved = filters.lipschitz()
    verdict = (
        f"A change of 1 in ‖z‖ moves the estimates by at most {proved:.4g}, in shares of each "
        f"state's range. The steepest slope found {rollouts.source} was {sampled:.4g}; the true "
        "constant lies between the two."
    )
    values = {"proved": proved, "sampled": sampled}
    return Finding("decoder_lipschitz", "proved", verdict, None, values)


NAME = "discretisation"
SAMPLES = 300
# A stable Euler step has |ts λ| < 2, so this many Runge-Kutta steps are good to about 1e-4 of z.
SUBSTEPS = 6


def discretisation(filters: Filters, rollouts: Rollouts) -> Finding:
    if filters.paper is None:
        verdict = "This structure is defined in discrete time, so it approximates no equation."
        return Finding(NAME, "not applicable", verdict)
    euler, y, u = (rollouts.signals[name][:, :SAMPLES] for name in ("z", "y_prev", "u"))
    gap = float(np.linalg.norm(_continuous(filters.paper.paper, y, u) - euler, axis=2).max())
    size = float(np.linalg.norm(euler, axis=2).max()) or 1.0
    verdict = (
        f"With y and u held between samples, Euler's z is at most {gap:.3g} from the continuous "
        f"filter's {rollouts.source}, which is {gap / size:.1%} of the largest ‖z‖. The decoder "
        "was trained on Euler's z, so this is no error in the estimates. It matters to the theory, "
        "and if you integrate the filter in another way."
    )
    return Finding(NAME, "estimated", verdict, None, {"gap": gap, "relative_gap": gap / size})


def _continuous(paper: PaperObserver, y_prev: Array, u_prev: Array) -> Array:
    z, h = np.zeros((*y_prev.shape[:2], len(paper.a))), paper.ts / SUBSTEPS
    for k in range(1, z.shape[1]):
        now, held = z[:, k - 1], paper.scaled(y_prev[:, k], u_prev[:, k])
        for _ in range(SUBSTEPS):
            k1 = paper.derivative(ARRAYS, now, *held)
            k2 = paper.derivative(ARRAYS, now + h / 2 * k1, *held)
            k3 = paper.derivative(ARRAYS, now + h / 2 * k2, *held)
            k4 = paper.derivative(ARRAYS, now + h * k3, *held)
            now = now + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        z[:, k] = now
    return z


Runs = Trajectory | Iterable[Trajectory]
# Keeps the simulated test runs apart from training runs, which tend to have small seeds.
_TEST_SEEDS = 2**31


def diagnose_observer(
    observer: Observer, runs: Runs | None, plant: Plant | None, training: Runs | None, seed: int
) -> Diagnosis:
    whole, observer = observer, getattr(observer, "observer", observer)
    if plant is not None:
        if not isinstance(plant, Plant):
            raise NloxError(f"plant must be an nc.Plant; got {type(plant).__name__}.")
        _check_signals(observer, plant, "The plant")
        runs = simulate(plant, RUNS, LENGTH, seed=_TEST_SEEDS + seed) if runs is None else runs
    tests, training = (
        _checked(observer, runs, "runs"),
        _checked(observer, training, "training_runs"),
    )
    filters = Filters(observer.model)
    rollouts = Rollouts(filters, tests or training, np.random.default_rng(seed))
    euler = discretisation(filters, rollouts)
    findings = [
        forgetting(filters, rollouts),
        restart(observer.model, rollouts),
        z_bound(filters, rollouts),
        decoder_lipschitz(filters, rollouts),
        euler,
        generalisation(observer, filters, rollouts, euler, tests, training, plant),
    ]
    counts = [(type(each).__name__.lower(), each.is_z.sum()) for each in observer.model.rotating]
    counts += [(part.name, part.size) for part in filters.parts]
    sizes = ", ".join(f"{name} ({size})" for name, size in counts)
    if whole is observer:
        return Diagnosis(f"Observer with the filter states z: {sizes}", findings)
    subject = f"Hybrid, whose learned observer has the filter states z: {sizes}"
    return Diagnosis(subject, [*findings, supervised_filter(whole, tests or training)])


def supervised_filter(hybrid: Any, runs: list[Trajectory]) -> Finding:
    """Measure how far a hybrid's filter takes the estimate from that of its learned observer."""
    x, name = hybrid.signals.x, type(hybrid.filter).__name__
    if runs:
        signals = [(run.y, run.u) for run in runs[:RUNS]]
    else:
        y, u_prev = hybrid.probe(RUNS, LENGTH, faults=False)
        signals = list(zip(y, np.roll(u_prev, -1, axis=1), strict=True))
    moves = [x.difference(hybrid.run(*own), hybrid.observer.run(*own)) for own in signals]
    shares = np.abs(np.concatenate(moves)) / x.span
    values = {"rms_move": float(np.sqrt(np.mean(shares**2))), "largest_move": float(shares.max())}
    source = "these runs" if runs else "runs of its own model"
    verdict = (
        f"The findings above are for the learned observer, which never reads the {name}. No bound "
        f"is proved for the {name}. On {source} it moves the estimate by "
        f"{percent(values['rms_move'])} of a state's range (RMS), and by at most "
        f"{percent(values['largest_move'])}. Where it strays, it is reset to the observer."
    )
    return Finding("supervised_filter", "estimated", verdict, values=values)


def _checked(observer: Observer, runs: Runs | None, name: str) -> list[Trajectory]:
    if runs is None:
        return []
    listed = as_runs(runs, name)
    _check_signals(observer, listed[0], f"The first of the {name.replace('_', ' ')}")
    if not observer.dt_range:
        check_even("The observer", observer.dt, listed)
    return with_timing(observer, listed)


def _check_signals(observer: Observer, source: Plant | Trajectory, what: str) -> None:
    if not observer.dt_range and not same_dt(source.dt, observer.dt):
        raise NloxError(
            f"{what} has dt = {source.dt:g}, but the observer was trained for {observer.dt:g}. "
            "Give one with the observer's sample time."
        )
    for group in "yu":
        given, wanted = (getattr(side, f"{group}_names") for side in (source, observer))
        unnamed = tuple(f"{group}{i + 1}" for i in range(len(wanted)))
        if given != wanted and not (unnamed in (given, wanted) and len(given) == len(wanted)):
            raise NloxError(
                f"{what} has {group} = {list(given)}, but the observer reads {list(wanted)}. "
                "Give the same signals in the same order."
            )
