"""The `.nlox` file: a zip of `manifest.json` and plain `.npy` arrays.

The manifest's `model` is a tree of dataclasses, each named in a table of kinds, so their field
names are part of the format. A field with a default may be absent, as it is from older files.
Renaming a field needs a new FORMAT_VERSION and a migration.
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
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from types import UnionType
from typing import Any, TypeVar, Union, get_args, get_origin, get_type_hints

import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import NloxError, positive, whole
from nlox_ctrl.core.files import PathLike, replacing

FORMAT = "nlox"
FORMAT_VERSION = 2
MANIFEST = "manifest.json"
MAX_UNPACKED_BYTES = 256 * 2**20
MAX_MANIFEST_BYTES = 8 * 2**20
MAX_MEMBERS = 10_000
# An empty array takes no room in the file, whatever its other side claims to be.
MAX_SIDE = 50_000

# The metadata of a field whose array may hold infinities, as bounds do.
MAY_BE_INFINITE = {"infinite": True}

Kinds = Mapping[str, type]
Root = TypeVar("Root")
_field_types = functools.cache(get_type_hints)


class Refused(Exception):
    """A sound file that will not be loaded. Inside `reading`, any other error means damage."""


def write(path: PathLike, model: Any, kinds: Kinds, dt: float, info: Mapping[str, Any]) -> None:
    """Write a tree of dataclasses, atomically."""
    members: dict[str, bytes] = {}
    tree = _encode(model, "model", {kind: name for name, kind in kinds.items()}, members)
    manifest = {"format": FORMAT, "format_version": FORMAT_VERSION, "dt": dt, "info": info}
    try:
        text = json.dumps(manifest | {"model": tree}, indent=1, allow_nan=False)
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
    except (FileNotFoundError, NotADirectoryError, PermissionError) as error:
        raise NloxError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except Exception as error:
        # Damage can surface as nearly any error, in zipfile, zlib, json, numpy or the equations.
        raise NloxError(
            f"{path} is damaged, or is not a .nlox observer or filter ({type(error).__name__}: "
            f"{error}). Copy it again, in binary mode, or make it again."
        ) from None


class Stored:
    """An open file: the `kind` at the root of its tree, its `dt` and its `info`."""

    def __init__(self, archive: zipfile.ZipFile, manifest: dict[str, Any]) -> None:
        self._archive, self._tree = archive, manifest["model"]
        self._used: set[str] = set()
        self.kind = self._tree["kind"]
        self.dt = positive("dt", manifest["dt"])
        self.info = dict(manifest["info"])

    def decode(self, root: type[Root], kinds: Kinds) -> Root:
        """Return the tree, with the type of every field checked."""
        model = self._decode(self._tree, kinds, infinite=False)
        if not isinstance(model, root):
            raise ValueError(f"it holds a {self.kind} alone")
        return model

    def _decode(self, tree: Any, kinds: Kinds, infinite: bool) -> Any:
        if isinstance(tree, list):
            return tuple(self._decode(entry, kinds, infinite) for entry in tree)
        if not isinstance(tree, dict):
            return tree
        if "array" in tree:
            return _array(self._content(tree["array"], tree["sha256"]), infinite)
        kind, values = kinds[tree["kind"]], {}
        fields = {field.name: field for field in dataclasses.fields(kind)}
        for key in tree.keys() - {"kind"}:
            values[key] = self._decode(tree[key], kinds, "infinite" in fields[key].metadata)
            if not _fits(values[key], _field_types(kind)[key]):
                raise ValueError(f"the {key} of a {tree['kind']} is of the wrong type")
        return kind(**values)

    def _content(self, name: str, checksum: str) -> bytes:
        if name in self._used:
            raise ValueError(f"{name} is used twice")
        self._used.add(name)
        content = _member(self._archive, name)
        if hashlib.sha256(content).hexdigest() != checksum:
            raise ValueError(f"{name} fails its checksum")
        return content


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
    # Reading no more than the stated size bounds the memory, even where that size is a lie.
    with archive.open(name) as member:
        return member.read(archive.getinfo(name).file_size + 1)


def _encode(value: Any, name: str, names: Mapping[type, str], members: dict[str, bytes]) -> Any:
    if isinstance(value, np.ndarray):
        buffer = io.BytesIO()
        np.save(buffer, np.array(value, dtype="<f8", order="C"), allow_pickle=False)
        members[f"{name}.npy"] = buffer.getvalue()
        return {"array": f"{name}.npy", "sha256": hashlib.sha256(buffer.getvalue()).hexdigest()}
    if isinstance(value, tuple):
        return [_encode(entry, f"{name}.{i}", names, members) for i, entry in enumerate(value)]
    if dataclasses.is_dataclass(value):
        keys = [field.name for field in dataclasses.fields(value)]
        fields = {k: _encode(getattr(value, k), f"{name}.{k}", names, members) for k in keys}
        return {"kind": names[type(value)], **fields}
    return value


def _fits(value: Any, annotation: Any) -> bool:
    """Tell whether a decoded value suits a field. numpy would take None for NaN, silently."""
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


def _array(content: bytes, infinite: bool) -> Array:
    stream = io.BytesIO(content)
    np.lib.format.read_magic(stream)
    shape, fortran_order, dtype = np.lib.format.read_array_header_1_0(stream)
    if dtype != np.dtype("<f8") or fortran_order:
        raise ValueError("an array is not plain float64")
    if not all(0 <= side <= MAX_SIDE for side in shape):
        raise ValueError(f"an array of shape {shape} is over {MAX_SIDE:,} on a side")
    array = np.frombuffer(content, "<f8", math.prod(shape), stream.tell()).reshape(shape)
    if not ((abs(array) < 1e300) | (infinite & np.isinf(array))).all():
        raise ValueError("an array holds NaN, infinity or a number about to overflow")
    return array.astype(np.float64)
