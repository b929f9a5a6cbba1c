"""All that a live estimate must remember, as plain data.

`schema.toml` is the format of the state file, which later releases must read. A new key needs a
default that means what older files meant, and a higher `FORMAT` in `journal.py`.
"""

from __future__ import annotations

import hashlib
import json
import zipfile
from dataclasses import dataclass, field, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

from nlox_ctrl import prediction
from nlox_ctrl.blocks.block import recorder
from nlox_ctrl.core import migrations
from nlox_ctrl.core.archive import MANIFEST, Schema, reading
from nlox_ctrl.core.arrays import Array, forward_filled
from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.live.journal import AFRESH, too_new
from nlox_ctrl.live.reading import Progress
from nlox_ctrl.live.replay import digest
from nlox_ctrl.live.sampling import Carry, Samples
from nlox_ctrl.live.sources import Position
from nlox_ctrl.logs.blocks import Block, Scanner
from nlox_ctrl.logs.lab import Queue
from nlox_ctrl.logs.stamps import DAY
from nlox_ctrl.logs.text import Dialect
from nlox_ctrl.observer import Observer


@dataclass
class Forecast:
    """A latent observer's last estimate, and the last known value of each input."""

    latent: list[float] = field(default_factory=list)
    inputs: list[float] = field(default_factory=list)

    def outputs(self, observer: Observer, samples: Samples, x_hat: Array) -> Array:
        """Return each sample's outputs, as they were predicted at the sample before."""
        before = [x_hat[:1], samples.u_prev[:1]] if samples.cold else [[self.latent], [self.inputs]]
        # The last row only pads: a prediction reads the input that came before its sample.
        u = np.vstack([before[1], samples.u_prev, samples.u_prev[-1:]])
        u = forward_filled(u)[1:]
        found = prediction.predicted(observer, np.vstack([before[0], x_hat]), u)[1:]
        found[: samples.cold] = np.nan
        self.latent, self.inputs = x_hat[-1].tolist(), u[-1].tolist()
        return found


@dataclass
class Memory:
    """`flags` are those that must not change on a restart. `state` is the estimator's own.

    The log's columns of lab results are looked for only if it `takes_lab` from the start.
    `last_lab` is what they held in the last row.
    """

    fingerprint: str
    flags: dict[str, Any]
    takes_lab: bool
    state: list[float] = field(default_factory=list)
    position: Position = field(default_factory=Position)
    progress: Progress = field(default_factory=Progress)
    carry: Carry = field(default_factory=Carry)
    lab: Queue = field(default_factory=Queue)
    forecast: Forecast = field(default_factory=Forecast)
    time_unit: str = "s"
    last_lab: dict[str, float] = field(default_factory=dict)


SCHEMA = Schema(Path(__file__).with_name("schema.toml"))


def fingerprint(file: Path) -> str:
    """Return a hash of a stored estimator of any kind. Its manifest has each array's checksum.

    The estimator's own `fingerprint` would not do: a migration may change it.
    """
    with zipfile.ZipFile(file) as stored:
        manifest = json.loads(stored.read(MANIFEST))
    trees = [manifest["dt"], manifest["model"], *filter(None, [manifest.get("lab")])]
    return hashlib.sha256(json.dumps(trees).encode()).hexdigest()


def as_data(value: Any) -> Any:
    """Return a part of the memory as JSON data."""
    if is_dataclass(value):
        return {key: as_data(entry) for key, entry in SCHEMA.entries(value).items()}
    if isinstance(value, list) and value and is_dataclass(value[0]):
        return list(map(as_data, value))
    return value


def _restored(data: Any) -> Any:
    if isinstance(data, dict) and "kind" in data:
        make, names = SCHEMA.class_of(data["kind"]), SCHEMA.attributes(data["kind"])
        return make(**{names[key]: _restored(v) for key, v in data.items() if key != "kind"})
    return list(map(_restored, data)) if isinstance(data, list) else data


def recall(data: Any, fresh: Memory, where: object) -> Memory:
    """Return the memory in a state file, if it is of the same estimator and flags as `fresh`."""
    try:
        memory: Memory = _restored(data)
    except (KeyError, TypeError):
        raise too_new(where) from None
    if memory.fingerprint != fresh.fingerprint:
        raise NloxError(f"The state {where} belongs to another observer. Run that, or {AFRESH}.")
    for flag, value in fresh.flags.items():
        if (before := memory.flags.get(flag)) != value:
            then = f"no --{flag}" if before is None else f"--{flag} {before}"
            raise NloxError(f"The state {where} was made with {then}. Pass the same, or {AFRESH}.")
    if fresh.takes_lab and not memory.takes_lab:
        raise NloxError(f"The state {where} was begun with --no-lab. Pass that, or {AFRESH}.")
    return memory


def upgraded(data: Any) -> Any:
    """Turn the stored form of format 1, which had no scanner, into a scanner with an open table."""
    progress = data.get("progress", {})
    if "lines" not in progress:
        return data
    text, form = "".join(f"{line}\n" for line in progress.pop("lines")), progress["form"]
    del progress["in_head"], progress["fresh"]
    if form is None:
        progress["head"] = text
        return data
    dialect, names = Dialect(form.pop("separator"), form.pop("quoted")), form["names"]
    stamped = form.pop("stamped")
    if clock := form["clock"]:
        clock |= {"stamped": stamped, "digits": 3 if clock["scale"] == DAY else None}
    places = {*form["time_places"], *(column["place"] for column in form["columns"])}
    for column in form["columns"]:
        del column["unit"]
    kinds = "".join("v" if place in places else " " for place in range(len(names)))
    table = Block([], None, names, 0, kinds, max(places) + 1, len(names), end=2, count=2)
    scanner = Scanner(dialect, table=table, line=table.end, rest=text)
    progress |= {"scanner": as_data(scanner), "block": table.start}
    return data


def from_format_1(memory: Memory, file: Path, estimator: Any) -> None:
    """Bring an older memory up to date. It held the text of the log's first and last rows."""
    replay = memory.progress.replay
    replay.openings = [list(map(digest, rows)) for rows in replay.openings]
    replay.last = digest(replay.last)
    if memory.state:
        with reading(file) as stored:
            state = migrations.live_state(np.array(memory.state), stored, estimator, _memory_size)
        memory.state = state.tolist()


def _memory_size(block: Any) -> int:
    ops = recorder(block.signals)
    return ops.finish(x_hat=block.trace(ops).x_hat).width("state")
