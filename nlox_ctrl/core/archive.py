"""The `.nlox` file: a zip of `manifest.json` and plain `.npy` arrays.

The manifest holds trees of objects. `schema.toml` names each kind of object and its keys, and
`migrations.py` brings the trees of older files up to date as they are read.
"""

from __future__ import annotations

import dataclasses
import functools
import hashlib
import importlib
import io
import json
import math
import os
import tomllib
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from types import UnionType
from typing import Any, Union, get_args, get_origin, get_type_hints

import numpy as np

from nlox_ctrl.core import migrations
from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import NloxError, positive, whole
from nlox_ctrl.core.files import PathLike, replacing


class Schema:
    """The tables of a `schema.toml`, one for each kind."""

    def __init__(self, path: Path) -> None:
        self.kinds: dict[str, dict[str, Any]] = tomllib.loads(path.read_text("utf-8"))
        self._by_class = {f"nlox_ctrl.{entry['class']}": k for k, entry in self.kinds.items()}

    def kind_of(self, value: Any) -> str:
        """A user's subclass of a setting is stored as the class that it extends."""
        bases = (f"{base.__module__}.{base.__name__}" for base in type(value).__mro__)
        return next(filter(None, map(self._by_class.get, bases)))

    def class_of(self, kind: str) -> type:
        """Import a kind's class only now, so that an observer's file needs numpy alone."""
        module, _, name = self.kinds[kind]["class"].rpartition(".")
        return getattr(importlib.import_module(f"nlox_ctrl.{module}"), name)

    def attributes(self, kind: str) -> dict[str, str]:
        """Return the attribute that holds each of a kind's keys."""
        entry = self.kinds[kind]
        return {key: entry.get("attributes", {}).get(key, key) for key in entry["keys"].split()}

    def entries(self, value: Any) -> dict[str, Any]:
        """Return an object's kind, and its attributes under their keys."""
        kind = self.kind_of(value)
        return {"kind": kind} | {key: getattr(value, a) for key, a in self.attributes(kind).items()}


FORMAT = "nlox"
FORMAT_VERSION = 3
MANIFEST = "manifest.json"
MAX_UNPACKED_BYTES = 256 * 2**20
MAX_MANIFEST_BYTES = 8 * 2**20
MAX_MEMBERS = 10_000
# An empty array takes no room in the file, so its other dimensions need a limit of their own.
MAX_SIDE = 50_000


SCHEMA = Schema(Path(__file__).with_name("schema.toml"))
_field_types = functools.cache(get_type_hints)


class Refused(Exception):
    """A valid file that will not be loaded. Inside `reading`, any other error means damage."""


def write(path: PathLike, model: Any, dt: float, info: Mapping[str, Any], lab: Any = None) -> None:
    """Write a tree of objects, and that of its lab feedback if it has any, atomically."""
    members: dict[str, bytes] = {}
    trees = {"model": _encode(model, "model", members), "lab": _encode(lab, "lab", members)}
    manifest = {"format": FORMAT, "format_version": FORMAT_VERSION, "dt": dt, "info": info}
    try:
        text = json.dumps(manifest | trees, indent=1, allow_nan=False)
    except (TypeError, ValueError) as error:
        raise NloxError(f"observer.info must hold plain JSON data: {error}.") from None
    with replacing(path) as scratch, zipfile.ZipFile(scratch, "w") as archive:
        for name, content in {MANIFEST: text.encode(), **members}.items():
            # A ZipInfo has a fixed date, so the same estimator gives the same bytes.
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)


@contextmanager
def reading(path: PathLike) -> Iterator[Stored]:
    """Yield the open file. An error in the block is reported as damage to it."""
    if not isinstance(path, str | os.PathLike):
        raise NloxError(f"Give the path of a .nlox file; got {type(path).__name__}.")
    if os.path.exists(path) and not os.path.isfile(path):
        raise NloxError(f"Cannot read {path}: it is not a file. Give the path of a .nlox file.")
    try:
        with open(path, "rb") as file, zipfile.ZipFile(file) as archive:
            yield Stored(archive, _manifest(archive, path))
    except Refused as refusal:
        raise NloxError(str(refusal)) from None
    except ModuleNotFoundError as error:
        raise NloxError(
            f"Loading {path} needs the package {error.name!r}. "
            f"Install it with: pip install {error.name}"
        ) from None
    except (FileNotFoundError, NotADirectoryError, PermissionError) as error:
        raise NloxError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except Exception as error:
        # Damage can surface as nearly any error, in zipfile, zlib, json, numpy or the equations.
        raise NloxError(
            f"{path} is damaged, or is not a .nlox file ({type(error).__name__}: "
            f"{error}). Copy it again, in binary mode, or make it again."
        ) from None


class Stored:
    """An open file, in the present format: the `kind` of its model, its `dt` and its `info`.

    An observer from before monitors existed has `old_limits`: some of the fields of a `Monitor`.
    """

    def __init__(self, archive: zipfile.ZipFile, manifest: dict[str, Any]) -> None:
        self._archive = archive
        self._used: set[str] = set()
        trees = {key: self._with_arrays(manifest.get(key)) for key in ("model", "lab")}
        self._trees = migrations.upgraded(trees, manifest["format_version"])
        self.old_limits: dict[str, Any] | None = self._trees.get("old_limits")
        self.kind = self._trees["model"]["kind"]
        self.dt = positive("dt", manifest["dt"])
        self.info = dict(manifest["info"])

    def decode(self, tree: str = "model") -> Any:
        """Return the objects of a tree. Each is checked by its types, and by its `validate`."""
        return _decode(self._trees[tree], infinite=False)

    def _with_arrays(self, tree: Any) -> Any:
        if isinstance(tree, list):
            return [self._with_arrays(entry) for entry in tree]
        if not isinstance(tree, dict):
            return tree
        if "array" in tree:
            return _array(self._content(tree["array"], tree["sha256"]))
        return {key: self._with_arrays(value) for key, value in tree.items()}

    def _content(self, name: str, checksum: str) -> bytes:
        if name in self._used:
            raise ValueError(f"{name} is used twice")
        self._used.add(name)
        content = _member(self._archive, name)
        if hashlib.sha256(content).hexdigest() != checksum:
            raise ValueError(f"{name} fails its checksum")
        return content


def _decode(tree: Any, infinite: bool) -> Any:
    if isinstance(tree, list):
        return tuple(_decode(entry, infinite) for entry in tree)
    if isinstance(tree, np.ndarray) and not infinite and np.isinf(tree).any():
        raise ValueError("an array holds infinity")
    if not isinstance(tree, dict):
        return tree
    if "infinity" in tree:
        return math.copysign(math.inf, tree["infinity"])
    if "items" in tree:
        return dict(_decode(tree["items"], infinite))
    kind, values = tree["kind"], {}
    entry, make, names = SCHEMA.kinds[kind], SCHEMA.class_of(kind), SCHEMA.attributes(kind)
    for key in tree.keys() - {"kind"}:
        value = values[names[key]] = _decode(tree[key], key in entry.get("infinite", "").split())
        if not entry.get("public") and not _fits(value, _field_types(make)[names[key]]):
            raise ValueError(f"the {key} of a {kind} is of the wrong type")
    made = make(**values)
    if hasattr(made, "validate"):
        made.validate()
    return made


def _manifest(archive: zipfile.ZipFile, path: PathLike) -> dict[str, Any]:
    members = archive.infolist()
    if len(members) > MAX_MEMBERS or sum(m.file_size for m in members) > MAX_UNPACKED_BYTES:
        raise Refused(
            f"{path} is too large for a .nlox file: the limits are {MAX_MEMBERS:,} members and "
            f"{MAX_UNPACKED_BYTES // 2**20} MB unpacked. Check that it is the right file."
        )
    if archive.getinfo(MANIFEST).file_size > MAX_MANIFEST_BYTES:
        raise ValueError(f"its manifest is over {MAX_MANIFEST_BYTES // 2**20} MB")
    manifest: dict[str, Any] = json.loads(_member(archive, MANIFEST))
    if manifest["format"] != FORMAT:
        raise ValueError(f"its format is {manifest['format']!r}")
    if whole("format_version", manifest["format_version"]) > FORMAT_VERSION:
        raise Refused(
            f"{path} has the newer format version {manifest['format_version']}; this release "
            f"reads up to version {FORMAT_VERSION}. Upgrade nlox_ctrl."
        )
    return manifest


def _member(archive: zipfile.ZipFile, name: str) -> bytes:
    # Reading no more than the stated size bounds the memory, even where that size is wrong.
    with archive.open(name) as member:
        return member.read(archive.getinfo(name).file_size + 1)


def _encode(value: Any, name: str, members: dict[str, bytes]) -> Any:
    if isinstance(value, np.ndarray):
        buffer = io.BytesIO()
        np.save(buffer, np.array(value, dtype="<f8", order="C"), allow_pickle=False)
        members[f"{name}.npy"] = buffer.getvalue()
        return {"array": f"{name}.npy", "sha256": hashlib.sha256(buffer.getvalue()).hexdigest()}
    if isinstance(value, tuple | list):
        return [_encode(entry, f"{name}.{i}", members) for i, entry in enumerate(value)]
    if isinstance(value, Mapping):
        return {"items": _encode(tuple(value.items()), name, members)}
    if isinstance(value, float) and math.isinf(value):
        return {"infinity": 1 if value > 0 else -1}
    if dataclasses.is_dataclass(value):
        return {
            key: _encode(v, f"{name}.{key}", members) for key, v in SCHEMA.entries(value).items()
        }
    return value.item() if isinstance(value, np.generic) else value


def _fits(value: Any, annotation: Any) -> bool:
    """Tell whether a decoded value suits a field. numpy would take None for NaN, silently."""
    if annotation is Any:
        return True
    if annotation == Array:
        return isinstance(value, np.ndarray)
    if get_origin(annotation) in (UnionType, Union):
        return any(_fits(value, option) for option in get_args(annotation))
    if get_origin(annotation) is tuple:
        return isinstance(value, tuple) and all(_fits(v, get_args(annotation)[0]) for v in value)
    if annotation is float:
        return isinstance(value, int | float) and math.isfinite(value)
    if getattr(annotation, "_is_protocol", False):
        return all(hasattr(value, name) for name in vars(annotation) if name[0] != "_")
    return isinstance(value, annotation)


def _array(content: bytes) -> Array:
    stream = io.BytesIO(content)
    np.lib.format.read_magic(stream)
    shape, fortran_order, dtype = np.lib.format.read_array_header_1_0(stream)
    if dtype != np.dtype("<f8") or fortran_order:
        raise ValueError("an array is not plain float64")
    if not all(0 <= side <= MAX_SIDE for side in shape):
        raise ValueError(f"an array of shape {shape} is over {MAX_SIDE:,} on a side")
    array = np.frombuffer(content, "<f8", math.prod(shape), stream.tell()).reshape(shape)
    if not ((abs(array) < 1e300) | np.isinf(array)).all():
        raise ValueError("an array holds NaN, or a number about to overflow")
    return array.astype(np.float64)
