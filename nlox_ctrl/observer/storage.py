"""The `.nlox` file: a zip of `manifest.json` and plain `.npy` arrays.

The manifest's `model` is the tree of dataclasses in KINDS, so their field names are part of the
format: renaming one needs a new FORMAT_VERSION and a migration.
"""

from __future__ import annotations

import dataclasses
import functools
import hashlib
import io
import json
import math
import os
import zipfile
from collections.abc import Mapping
from types import UnionType
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np

from nlox_ctrl.errors import NloxError, positive, whole
from nlox_ctrl.files import PathLike, replacing
from nlox_ctrl.observer.bands import Bands
from nlox_ctrl.observer.guard import Guard
from nlox_ctrl.observer.latent import Latent, LatentReadout
from nlox_ctrl.observer.latent_plant import record_prediction
from nlox_ctrl.observer.linear import Linear
from nlox_ctrl.observer.model import Model
from nlox_ctrl.observer.network import Dense, Network, Stage
from nlox_ctrl.observer.paper import PaperObserver
from nlox_ctrl.observer.sample import Part
from nlox_ctrl.shapes import Array
from nlox_ctrl.tape.channels import Channels
from nlox_ctrl.trajectory import MAX_CHANNELS, check_names

FORMAT = "nlox"
FORMAT_VERSION = 1
MANIFEST = "manifest.json"
MAX_UNPACKED_BYTES = 256 * 2**20
MAX_MANIFEST_BYTES = 8 * 2**20
MAX_MEMBERS = 10_000
# An empty array takes no room in the file, whatever its other side claims to be.
MAX_SIDE = 50_000

KINDS: dict[str, type] = {
    "model": Model,
    "channels": Channels,
    "dense": Dense,
    "stage": Stage,
    "network": Network,
    "linear": Linear,
    "paper": PaperObserver,
    "guard": Guard,
    "bands": Bands,
    "latent": Latent,
    "latent_readout": LatentReadout,
}
_KIND_NAMES = {kind: name for name, kind in KINDS.items()}
_field_types = functools.cache(get_type_hints)


def write(path: PathLike, model: Model, dt: float, info: Mapping[str, Any]) -> None:
    members: dict[str, bytes] = {}
    tree = _encode(model, "model", members)
    manifest = {"format": FORMAT, "format_version": FORMAT_VERSION, "dt": dt, "info": info}
    try:
        text = json.dumps(manifest | {"model": tree}, indent=1, allow_nan=False)
    except (TypeError, ValueError) as error:
        raise NloxError(f"observer.info must hold plain JSON data: {error}.") from None
    with replacing(path) as scratch, zipfile.ZipFile(scratch, "w") as archive:
        for name, content in {MANIFEST: text.encode(), **members}.items():
            # A ZipInfo has a fixed date, so the same observer gives the same bytes.
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)


def read(path: PathLike) -> tuple[Model, float, dict[str, Any]]:
    if not isinstance(path, str | os.PathLike):
        raise NloxError(f"Give the path of a .nlox file; got {type(path).__name__}.")
    if os.path.exists(path) and not os.path.isfile(path):
        raise NloxError(f"Cannot read {path}: it is not a file. Give the path of a .nlox file.")
    try:
        with open(path, "rb") as file, zipfile.ZipFile(file) as archive:
            manifest = _manifest(archive, path)
            model = _decode(manifest["model"], archive, set())
        dt = positive("dt", manifest["dt"])
        _check(model)
        return model, dt, dict(manifest["info"])
    except _Refused as refusal:
        raise NloxError(str(refusal)) from None
    except (FileNotFoundError, NotADirectoryError, PermissionError) as error:
        raise NloxError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except Exception as error:
        # Damage can surface as nearly any error, in zipfile, zlib, json, numpy or the equations.
        raise NloxError(
            f"{path} is damaged, or is not a .nlox observer ({type(error).__name__}: {error}). "
            "Copy it again, in binary mode, or train it again."
        ) from None


class _Refused(Exception):
    """A sound file that this release will not load."""


def _manifest(archive: zipfile.ZipFile, path: PathLike) -> dict[str, Any]:
    members = archive.infolist()
    if len(members) > MAX_MEMBERS or sum(m.file_size for m in members) > MAX_UNPACKED_BYTES:
        raise _Refused(
            f"{path} is too large for an observer: the limits are {MAX_MEMBERS:,} members and "
            f"{MAX_UNPACKED_BYTES // 2**20} MB unpacked. Check that it is the right file."
        )
    if archive.getinfo(MANIFEST).file_size > MAX_MANIFEST_BYTES:
        raise ValueError(f"its manifest is over {MAX_MANIFEST_BYTES // 2**20} MB")
    manifest: dict[str, Any] = json.loads(_member(archive, MANIFEST))
    if manifest["format"] != FORMAT:
        raise ValueError(f"its format is {manifest['format']!r}")
    if whole("format_version", manifest["format_version"]) > FORMAT_VERSION:
        raise _Refused(
            f"{path} has the newer format version {manifest['format_version']}; this release "
            f"reads up to version {FORMAT_VERSION}. Upgrade nlox_ctrl."
        )
    return manifest


def _member(archive: zipfile.ZipFile, name: str) -> bytes:
    # Reading no more than the stated size bounds the memory, even where that size is a lie.
    with archive.open(name) as member:
        return member.read(archive.getinfo(name).file_size + 1)


def _encode(value: Any, name: str, members: dict[str, bytes]) -> Any:
    if isinstance(value, np.ndarray):
        buffer = io.BytesIO()
        np.save(buffer, np.array(value, dtype="<f8", order="C"), allow_pickle=False)
        members[f"{name}.npy"] = buffer.getvalue()
        return {"array": f"{name}.npy", "sha256": hashlib.sha256(buffer.getvalue()).hexdigest()}
    if isinstance(value, tuple):
        return [_encode(entry, f"{name}.{i}", members) for i, entry in enumerate(value)]
    if dataclasses.is_dataclass(value):
        fields = {f.name: getattr(value, f.name) for f in dataclasses.fields(value)}
        encoded = {key: _encode(entry, f"{name}.{key}", members) for key, entry in fields.items()}
        return {"kind": _KIND_NAMES[type(value)], **encoded}
    return value


def _decode(tree: Any, archive: zipfile.ZipFile, used: set[str]) -> Any:
    if isinstance(tree, list):
        return tuple(_decode(entry, archive, used) for entry in tree)
    if not isinstance(tree, dict):
        return tree
    if "array" not in tree:
        fields = {key: _decode(entry, archive, used) for key, entry in tree.items()}
        kind = KINDS[fields.pop("kind")]
        for key, value in fields.items():
            if not _fits(value, _field_types(kind)[key]):
                raise ValueError(f"the {key} of a {tree['kind']} is of the wrong type")
        return kind(**fields)
    if tree["array"] in used:
        raise ValueError(f"{tree['array']} is used twice")
    used.add(tree["array"])
    content = _member(archive, tree["array"])
    if hashlib.sha256(content).hexdigest() != tree["sha256"]:
        raise ValueError(f"{tree['array']} fails its checksum")
    return _array(content)


def _fits(value: Any, annotation: Any) -> bool:
    """Tell whether a decoded value suits a field. numpy would take None for NaN, silently."""
    if annotation == Array:
        return isinstance(value, np.ndarray)
    if get_origin(annotation) is UnionType:
        return any(_fits(value, option) for option in get_args(annotation))
    if get_origin(annotation) is tuple:
        return isinstance(value, tuple) and all(_fits(v, get_args(annotation)[0]) for v in value)
    if annotation is float:
        return isinstance(value, int | float) and math.isfinite(value)
    return hasattr(value, "estimate") if annotation is Part else isinstance(value, annotation)


def _array(content: bytes) -> Array:
    stream = io.BytesIO(content)
    np.lib.format.read_magic(stream)
    shape, fortran_order, dtype = np.lib.format.read_array_header_1_0(stream)
    if dtype != np.dtype("<f8") or fortran_order:
        raise ValueError("an array is not plain float64")
    if not all(0 <= side <= MAX_SIDE for side in shape):
        raise ValueError(f"an array of shape {shape} is over {MAX_SIDE:,} on a side")
    array = np.frombuffer(content, "<f8", math.prod(shape), stream.tell()).reshape(shape)
    if not (abs(array) < 1e300).all():
        raise ValueError("an array holds NaN, infinity or a number about to overflow")
    return array.astype(np.float64)


def _check(model: Model) -> None:
    """Refuse a model whose parts do not fit together. Recording it checks every shape."""
    for group in (model.y, model.u, model.x):
        check_names("signal names", group.names)
        size = whole("the number of signals", len(group.names), 0, MAX_CHANNELS)
        statistics = (group.low, group.high, group.mean, group.scale)
        if any(array.shape != (size,) for array in statistics) or not (group.scale > 0).all():
            raise ValueError("its scaling does not match its signals")
        if len(group.units) != size or not all(isinstance(unit, str) for unit in group.units):
            raise ValueError("its units do not match its signals")
    for part in model.parts:
        if isinstance(part, Linear) and not ((part.rates > 0) & (part.rates <= 1)).all():
            raise ValueError("a filter's rate is not between 0 and 1")
    whole("warmup", model.warmup, 1, 10**7)
    if model.record().width("x_hat") != len(model.x.names):
        raise ValueError("its weights do not match its states")
    if model.latent is not None:
        record_prediction(model, model.latent)
