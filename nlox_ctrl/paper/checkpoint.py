"""A training's progress on disk: a `.npz` archive of plain arrays, with no pickle."""

from __future__ import annotations

import hashlib
import json
import os
import zipfile
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.core.files import PathLike, replacing
from nlox_ctrl.paper.recipes import Signals

FORMAT_VERSION = 1
Arrays = Mapping[str, NDArray[Any]]
_REMEDY = "Delete it to start afresh, or name another checkpoint file."
_HEADER_BYTES = 2**16


class Checkpoint:
    """Keeps the live arrays `state` in a file, for one choice of `settings` and `runs`.

    Where gaps in the runs were `filled`, which depends on the guard's training, only their labels
    have to be the same. The first files did not hold those apart.
    """

    def __init__(
        self,
        path: PathLike,
        state: Arrays,
        settings: Mapping[str, Any],
        runs: Sequence[Signals],
        filled: bool,
    ) -> None:
        self._path, self._state, self._filled = path, state, filled
        self._identity = {
            "settings": hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest(),
            "data": _digest(signals for run in runs for signals in run),
            "labels": _digest(x for *_, x in runs),
        }

    def save(self) -> None:
        with replacing(self._path) as scratch, scratch.open("wb") as file:
            content: dict[str, Any] = {"version": FORMAT_VERSION, **self._identity, **self._state}
            np.savez(file, **content)

    def resume(self) -> None:
        """Fill the arrays from the file. With no file, write one, to show early that we can."""
        if not os.path.isfile(self._path):
            self.save()
            return
        try:
            with open(self._path, "rb") as file, zipfile.ZipFile(file) as archive:
                self._check_identity(archive)
                for name, array in self._state.items():
                    array[...] = _read(archive, name, array.nbytes).reshape(array.shape)
        except NloxError:
            raise
        except Exception as error:
            # Damage can surface as nearly any error, in zipfile, zlib or numpy.
            raise NloxError(
                f"{self._path} is damaged, or is not a checkpoint ({error}). {_REMEDY}"
            ) from None

    def _check_identity(self, archive: zipfile.ZipFile) -> None:
        version = int(_read(archive, "version"))
        if version != FORMAT_VERSION:
            raise NloxError(
                f"The checkpoint {self._path} has format version {version}; this release reads "
                f"version {FORMAT_VERSION}. {_REMEDY}"
            )
        labels = ["labels"] * ("labels.npy" in archive.namelist())
        for what in ["settings", *(labels if self._filled else ["data"])]:
            if str(_read(archive, what)) != self._identity[what]:
                raise NloxError(
                    f"The checkpoint {self._path} was made with other {what}. {_REMEDY}"
                )


def _digest(arrays: Iterable[NDArray[Any]]) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(repr(array.shape).encode() + array.tobytes())
    return digest.hexdigest()


def _read(archive: zipfile.ZipFile, name: str, size: int = 0) -> NDArray[Any]:
    if archive.getinfo(f"{name}.npy").file_size > size + _HEADER_BYTES:
        raise ValueError(f"its array {name!r} is too large")
    with archive.open(f"{name}.npy") as member:
        return np.lib.format.read_array(member, allow_pickle=False)
