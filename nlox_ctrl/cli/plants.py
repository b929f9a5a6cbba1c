"""Finds the plant that a command names: a built-in one, or `my_plant.py:plant`."""

from __future__ import annotations

import importlib
import importlib.util
import pkgutil
import sys
import traceback
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

import plant_models
from nlox_ctrl.cli.fmu_options import fmu_plant, is_fmu
from nlox_ctrl.core.errors import NloxError, unknown_name

if TYPE_CHECKING:
    from nlox_ctrl.plants.plant import Plant

PLANT_HELP = (
    "A built-in plant (bioreactor, williams-otto, ...), my_plant.py:plant or a .fmu file. "
    "Add @FIT.nlox for the fit that nlox identify wrote."
)
_DISTURBED = "-disturbed"


def built_in_names() -> list[str]:
    modules = pkgutil.iter_modules(plant_models.__path__)
    return [m.name.replace("_", "-") for m in modules if not m.name.endswith("_kkl")]


def split_fit(name: str) -> tuple[str, Path | None]:
    """Return the two parts of PLANT@FIT. Either path may hold an @ of its own."""
    for at in (place for place, letter in enumerate(name) if letter == "@" and not is_fmu(name)):
        plant = name[:at]
        if plant.endswith(".py") or ".py:" in plant or not (".py" in name or "/" in plant):
            return plant, Path(name[at + 1 :])
    return name, None


def is_estimator_file(name: str) -> bool:
    """Tell FILE.nlox from a plant, which may end in @FIT.nlox."""
    return name.lower().endswith(".nlox") and (Path(name).exists() or not split_fit(name)[1])


def plant_files(name: str, module: ModuleType) -> list[Path]:
    """Return the files that a plant was read from."""
    fit = split_fit(name)[1]
    return [Path(module.__file__ or ""), *([fit] if fit else [])]


def find_plant(name: str) -> tuple[Plant, ModuleType]:
    """Return the plant, and its module.

    The module may also hold `paper_inputs`, a control `task`, and a `controller` for simulations.
    """
    from nlox_ctrl.plants.plant import Plant

    if is_fmu(name):
        module = ModuleType("fmu")
        module.__file__ = name
        return fmu_plant(name), module
    name, fit = split_fit(name)
    file, _, attribute = name.rpartition(":") if ".py:" in name else (name, "", "plant")
    if file.endswith(".py"):
        module = run_file(Path(file))
    else:
        base = name.replace("_", "-").removesuffix(_DISTURBED)
        if base not in built_in_names():
            error = unknown_name("plant", name, built_in_names())
            raise NloxError(f"{error} Or give your own, as my_plant.py:plant or a .fmu file.")
        module = importlib.import_module(f"plant_models.{base.replace('-', '_')}")
        attribute = "disturbed" if len(base) < len(name) else "plant"
    plants = {key: value for key, value in vars(module).items() if isinstance(value, Plant)}
    if attribute not in plants:
        raise unknown_name(f"nc.Plant in {file}:", attribute, plants)
    return plants[attribute].with_fit(fit) if fit else plants[attribute], module


def run_file(path: Path) -> ModuleType:
    """Run a user's Python file. An error in it is reported with its line number."""
    spec = importlib.util.spec_from_file_location(f"_user_{path.stem}", path)
    if not path.is_file() or spec is None or spec.loader is None:
        raise NloxError(f"There is no file {path}. Check the path.")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    # As with `python my_plant.py`, the file may import its neighbours.
    sys.path.insert(0, str(path.resolve().parent))
    try:
        spec.loader.exec_module(module)
    except (Exception, SystemExit) as error:
        frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename == spec.origin]
        where = f"{path}, line {frames[-1].lineno}" if frames else str(path)
        kind = "" if isinstance(error, NloxError) else f"{type(error).__name__}: "
        raise NloxError(f"{where}: {kind}{error}") from None
    return module
