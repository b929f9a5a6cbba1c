"""The package's one error and one warning, and helpers that word them."""

from __future__ import annotations

import difflib
import importlib
import math
import numbers
from collections.abc import Iterable
from types import ModuleType


class NloxError(ValueError):
    """Bad input. The message names the cause and the fix.

    Examples:
        >>> try:
        ...     nc.load("absent.nlox")
        ... except nc.NloxError as error:
        ...     print(error)
    """


class NloxWarning(UserWarning):
    """The work went on, but the result deserves a second look.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=nc.NloxWarning):
        ...     log = nc.read_log("log.csv")
    """


def unknown_name(kind: str, name: object, known: Iterable[str]) -> NloxError:
    """Return the error for a name that is not among `known`, suggesting the nearest one."""
    choices = list(known)
    by_folded = {choice.casefold(): choice for choice in choices}
    nearest = difflib.get_close_matches(str(name).casefold(), by_folded, n=1, cutoff=0.5)
    hint = f" Did you mean {by_folded[nearest[0]]!r}?" if nearest else ""
    shown = ", ".join(choices[:20]) + (", ..." if len(choices) > 20 else "")
    listing = f" Choose from: {shown}." if choices else " There are none to choose from."
    return NloxError(f"Unknown {kind} {name!r}.{hint}{listing}")


def positive(name: str, value: object, *, or_zero: bool = False) -> float:
    """Return `value` as a float, refusing anything but a finite number above (or at) zero."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and (number > 0 or (or_zero and number == 0)):
            return number
    wanted = "zero or more" if or_zero else "above zero"
    raise NloxError(f"{name} must be a finite number, {wanted}; got {value!r}.")


def whole(name: str, value: object, least: int = 1, most: int | None = None) -> int:
    """Return `value` as an int, refusing anything but a whole number from `least` to `most`."""
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        number = int(value)
        if number >= least and (most is None or number <= most):
            return number
    wanted = f"of at least {least}" if most is None else f"from {least} to {most:,}"
    raise NloxError(f"{name} must be a whole number {wanted}; got {value!r}.")


def require(module: str, purpose: str, install: str) -> ModuleType:
    """Import a package that may be absent, or say how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise NloxError(
            f"{purpose} needs the package {module!r}, which cannot be imported ({error}). "
            f"Install it with: pip install {install}"
        ) from None
