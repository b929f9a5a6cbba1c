"""Proved bounds on an observer's filters and decoder, each beside its measured value."""

from __future__ import annotations

import math

import numpy as np

from nlox_ctrl.diagnostics.findings import Finding
from nlox_ctrl.diagnostics.observer.filters import Filters, largest_gain
from nlox_ctrl.diagnostics.observer.rollouts import Rollouts
from nlox_ctrl.files import json_number
from nlox_ctrl.observer.model import Model
from nlox_ctrl.observer.network import NetworkBounds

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
            verdict += f"{_pace(always)}, whatever the signals are."
        else:
            verdict += _pace(in_range)
            verdict += " while the filters' signals stay in the training range. Outside it, "
            verdict += f"at least {_pace(always)}." if always < 1 else "nothing is proved."
        if any(isinstance(part, NetworkBounds) for part in filters.parts) or filters.model.latent:
            verdict += " A stage that reads an earlier one lags behind it, at the same final rate."
    verdict += f"\nMeasured {rollouts.source}, the slowest gap " + (
        f"shrank {_pace(measured)}." if measured < 1 else "did not shrink."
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


def _pace(factor: float) -> str:
    samples = math.ceil(math.log(LEFT) / math.log(factor)) if factor > 0 else 1
    return f"by {100 * (1 - factor):.3g}% a sample (to {LEFT:.0%} in {samples:,} samples)"


def _measured_factor(filters: Filters, rollouts: Rollouts) -> float:
    """Knock z aside in mid-run, and return the worst mean factor by which the gap then changes."""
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
    proved, sampled = filters.lipschitz(), largest_gain(lambda z: filters.decode(features, z), z)
    verdict = (
        f"A change of 1 in ‖z‖ moves the estimates by at most {proved:.4g}, in shares of each "
        f"state's range. The steepest slope found {rollouts.source} was {sampled:.4g}; the true "
        "constant lies between the two."
    )
    values = {"proved": proved, "sampled": sampled}
    return Finding("decoder_lipschitz", "proved", verdict, None, values)
