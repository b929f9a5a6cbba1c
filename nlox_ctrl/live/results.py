"""What `nlox estimate` writes and says of its estimates, and the estimates of complete logs."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from nlox_ctrl import prediction
from nlox_ctrl.assessment import Assessment
from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.core.signals import Status
from nlox_ctrl.core.text import flag_name, listing
from nlox_ctrl.core.units import check_unit
from nlox_ctrl.logs.joining import Recording, Signal
from nlox_ctrl.logs.lab import NO_RESULTS, SAMPLED, LabSettings, Queue, lab_column
from nlox_ctrl.logs.runs import Runs


def columns(
    estimator: Any, time: tuple[str, Any], results: Sequence[Assessment], **more: Any
) -> dict[str, Any]:
    """Return the output's columns by name. `more` stand before the status."""
    found: dict[str, Any] = {}

    def add(name: str, values: Any) -> None:
        # A state keeps its own name; any other column gives way.
        while name in found or name in estimator.x_names:
            name += "_"
        found[name] = values

    def joined(part: str) -> Any:
        return np.concatenate([getattr(result, part) for result in results]).T

    add(*time)
    found.update(zip(estimator.x_names, joined("x_hat"), strict=True))
    if estimator.has_bands:
        bands = zip(estimator.x_names, joined("lower"), joined("upper"), strict=True)
        for name, lower, upper in bands:
            add(f"{name}_lower", lower)
            add(f"{name}_upper", upper)
    for name, values in more.items():
        add(name, values)
    add("status", joined("status"))
    return found


def cautions(estimator: Any) -> list[str]:
    notes = (
        [] if estimator.has_bands else ["This observer has no error bands, so none are written."]
    )
    if getattr(estimator, "is_latent", False):
        notes.append("This is a latent observer, so its states have no physical meaning.")
    return notes


class Tally:
    """Counts the rows, and the alarms among them."""

    def __init__(self) -> None:
        self.rows = 0
        self._counts: Counter[Status] = Counter()
        self._blamed: dict[str, int] = {}

    def add(self, result: Assessment) -> None:
        self.rows += len(result.status)
        if not result.status.any():
            return
        for bit in Status:
            self._counts[bit] += int(np.count_nonzero(result.status & bit))
        for name, bits in result.by_signal.items():
            self._blamed[name] = self._blamed.get(name, 0) | int(np.bitwise_or.reduce(bits))

    def notes(self) -> list[str]:
        raised = []
        for bit, count in self._counts.items():
            if bit != Status.WARMING_UP and count:
                names = [name for name, bits in self._blamed.items() if bits & bit]
                blamed = f" ({listing(names)})" if names else ""
                raised.append(f"{flag_name(bit)} in {count:,}{blamed}")
        return [f"Of {self.rows:,} rows, the status says {', '.join(raised)}."] if raised else []


def lab_arguments(
    estimator: Any, loaded: Runs, state_time: str | None, notes: list[str]
) -> list[dict[str, Array]]:
    """Return, for each run, the lab results that `assess` takes."""
    found, counts = [], Counter[str]()
    tables: dict[int, Array] = {}
    for times, clock, (recording, dt) in zip(
        loaded.times, loaded.clocks, loaded.recordings, strict=True
    ):
        lab = LabSettings.of(estimator, dt, clock, notes.append)
        if id(recording) not in tables:
            tables[id(recording)] = _results(estimator, lab, recording, state_time, notes)
        results = tables[id(recording)]
        own = (results[:, SAMPLED] >= times[0] - dt / 2) & (
            results[:, SAMPLED] <= times[-1] + dt / 2
        )
        values, ages = Queue(times[0]).arrivals(lab, times, results[own])
        found.append({"lab": values, "lab_age": ages})
        counts.update(dict(zip(lab.names, np.isfinite(values).sum(axis=0).tolist(), strict=True)))
    total = len(np.unique(np.vstack(list(tables.values()))[:, SAMPLED:], axis=0))
    if not total:
        notes.append(f"The logs have no lab results for {listing(estimator.x_names)}.")
    else:
        used = f"{counts.total():,} of {total:,} lab results are fed back"
        used += f" ({listing(+counts)})" if +counts else ""
        rest = "; the others lie outside the runs, or came too late" * (counts.total() < total)
        notes.append(f"{used}{rest}. --no-lab leaves them out.")
    return found


def _results(
    estimator: Any, lab: LabSettings, recording: Recording, state_time: str | None, notes: list[str]
) -> Array:
    online, found = [signal for signal in recording.logs if signal.role != "x"], [NO_RESULTS]
    for name in lab.names:
        for log in recording.logs.get(Signal("x", name), []):
            if column := lab_column(name, online, log):
                unit = estimator.units.get(name, "")
                check_unit(name, log.units.get(column, ""), log.source, unit, "the observer")
                found.append(lab.read(log, name, column, state_time, online=log is recording.lead))
                own = [*log.notes] * (log is not recording.lead) + [log.column_notes.get(column)]
                notes.extend(f"{log.source}: {note}" for note in own if note)
    return np.vstack(found)


def table(
    estimator: Any, loaded: Runs, results: list[Assessment], ahead: int = 1
) -> dict[str, Any]:
    """Return the output's columns by name."""
    if len({bool(clock and clock.written) for clock in loaded.clocks}) > 1:
        raise NloxError("Only some of the logs have dates. Estimate them one at a time.")
    pairs = zip(loaded.clocks, loaded.times, strict=True)
    times = np.concatenate([clock.cells(own) if clock else own for clock, own in pairs])
    lengths = [len(run) for run in loaded.runs]
    more: dict[str, Any] = {}
    if getattr(estimator, "is_latent", False):
        latents, inputs = [result.x_hat for result in results], [run.u for run in loaded.runs]
        more |= prediction.columns(estimator, latents, inputs, ahead)
    if len(results) > 1:
        more["run"] = np.repeat(np.arange(1, len(results) + 1), lengths)
    if any(loaded.names):
        more["run_name"] = np.repeat(loaded.names, lengths)
    name = loaded.clocks[0].name if loaded.clocks[0] else "time"
    return columns(estimator, (name, times), results, **more)
