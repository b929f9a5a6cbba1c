"""Keeps an observer within the plan's `flash`: by its sizes first, by 16-bit weights last."""

from __future__ import annotations

from dataclasses import replace

from nlox_ctrl.training import flash
from nlox_ctrl.training.job import Job
from nlox_ctrl.training.plan import guard_plan, smaller_plans


def size_guard(job: Job) -> None:
    """Size the guard and the bands so that a network has room too, or refuse the limit."""
    plan, model = job.plan, job.model
    if not plan.flash:
        return
    plans = smaller_plans(plan, job.settled)
    if job.old is None:
        guarded = [flash.with_any_guard(model, guard_plan(p, len(model.y.names))) for p in plans]
        pairs = list(zip(guarded, plans, strict=True))
        found = flash.first(pairs, lambda pair: flash.fits(flash.with_any_networks(*pair), pair[1]))
        model, plan = found or pairs[-1]
        job.use(replace(job.plan, guard=plan.guard, spread=plan.spread))
        model = flash.with_any_linear(model, 1)
    if (least := flash.flash_of(model, job.plan)) > plan.flash:
        what = "The observer to start from" if job.old else "The smallest observer of these signals"
        raise flash.TooLarge(
            f"{what} needs {least:,} bytes of flash, and the limit is {plan.flash:,}. Allow that "
            f"much, or {'train afresh' if job.old else 'leave out some signals'}."
        )


def shorten_weights(job: Job) -> None:
    """Round the weights to 16 bits, unless the export fits without that."""
    if not flash.fits(job.model, job.plan, short=False):
        job.model, *job.by_fold = map(flash.shortened, [job.model, *job.by_fold])
