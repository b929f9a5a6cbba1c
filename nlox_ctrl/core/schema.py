"""What a file calls each kind of object and its keys, whatever the code calls them."""

from __future__ import annotations

import importlib
import tomllib
from pathlib import Path
from typing import Any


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
