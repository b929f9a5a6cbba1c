"""Units in names, and whether two are the same. No value is converted: a guess could be wrong."""

from __future__ import annotations

import functools
import math
import re
import unicodedata
from typing import Any

from nlox_ctrl.core.errors import NloxError

_LONGEST = 40
# Words that begin with m, and hold no prefix.
_WORDS = re.compile(r"\b(min|mins|minutes?|mol|moles?|met(?:er|re)s?|mm|mmhg|mph)\b", re.IGNORECASE)
# In a plant these rarely mean the coulomb, farad, picohenry or astronomical unit that pint reads.
_AMBIGUOUS = re.compile(r"(?<!°)\b(C|F|pH|AU|au|pu|Nm[3³]|dB\w*)\b")
_BASE_UNITS = {"kilogram": "kg", "meter": "m", "second": "s", "ampere": "A", "kelvin": "K"}
_BASE_UNITS |= {"mole": "mol", "candela": "cd", "radian": "rad"}
_NO_UNIT = ("", "-", "1")
_UNIT_SUFFIX = re.compile(r"(.*?\S)(?: ?\[([^\[\]]*)\]| ?\(([^()]*)\)| / (\S+))")


def split_unit(name: str) -> tuple[str, str]:
    """Split `Flow [kg/s]`, `Flow (kg/s)` or `Flow / kg/s` into the name and the unit."""
    # In `Flow [kg/s](Hourly)`, the parentheses hold a remark.
    name = re.sub(r"(?<= )(\[(?!\d+\])[^\[\]]*\]) ?\([^()]*\)$", r"\1", name)
    match = _UNIT_SUFFIX.fullmatch(name)
    unit = match[match.lastindex or 0].strip() if match else ""
    # x[0] and x(1) are elements of a vector.
    if not match or (unit.isdigit() and name[len(match[1])] != " "):
        return name, ""
    return match[1], unit


def same_unit(first: str, second: str) -> bool:
    """Tell whether two units are the same. A missing unit matches every unit."""
    spellings = _spelling(first), _spelling(second)
    if spellings[0] == spellings[1] or any(spelling in _NO_UNIT for spelling in spellings):
        return True
    found = _conversion(first, second)
    return found is not None and math.isclose(found[0], 1) and abs(found[1]) < 1e-9


def check_unit(name: str, unit: str, where: str, wanted: str, owner: str) -> None:
    """Refuse a signal whose `unit`, found `where`, is not the one that its `owner` has."""
    if same_unit(unit, wanted):
        return
    remedy = f"Convert the values to {wanted}"
    if (found := _conversion(unit, wanted)) is not None:
        gain, offset = found
        steps = [f"times {gain:.6g}"] * (not math.isclose(gain, 1))
        remedy += f" ({', then '.join(steps + [f'plus {offset:.6g}'] * (abs(offset) > 1e-9))})"
    raise NloxError(
        f"{name!r} is in {wanted} in {owner}, but in {unit} in {where}. {remedy}, or if the two "
        "are one unit, spell them the same."
    )


def _spelling(unit: str) -> str:
    """Normalise a unit's spelling. Case matters for the prefixes m and M alone."""
    text = unicodedata.normalize("NFKC", unit.replace("º", "°")).replace("−", "-").strip()
    text = _WORDS.sub(lambda word: word[0].lower(), text)
    text = re.sub(r"(?<![A-Za-z])M(?=[A-Za-zΩ])", "mega", text).casefold()
    text = re.sub(r"deg(rees?)?\.?(?=[\s_]*[cfk])|°(?=\s*[cfk])", "", text)
    text = re.sub(r"[\s.*·](\w+)\^?-1\b", r"/\1", text)
    text = text.replace("μ", "u").replace("°", "deg")
    return "".join(re.findall(r"[^\W_]|[/%-]", text))


@functools.lru_cache(maxsize=256)
def _conversion(unit: str, wanted: str) -> tuple[float, float] | None:
    """Return the gain and the offset that lead from `unit` to `wanted`, if pint knows both."""
    source, target = _parsed(unit), _parsed(wanted)
    if source is None or target is None:
        return None
    # pint counts a radian as 1, but beside an angular speed, Hz and 1/min count whole turns.
    angular = ["radian" in _in_base_units(own, 1.0)[1] for own in (source, target)]
    turns = [bool(re.fullmatch(r"\w*hertz|1 / minute", str(own))) for own in (source, target)]
    factor = math.tau ** ((turns[0] and angular[1]) - (turns[1] and angular[0]))
    try:
        zero, one = (_registry().Quantity(value, source).m_as(target) for value in (0.0, factor))
    except TypeError:
        return None
    return float(one - zero), float(zero)


def base_unit(unit: str) -> dict[str, float]:
    """Return a unit's exponents of the SI base units, its `factor` and its `offset`; or none."""
    parsed = None if _AMBIGUOUS.search(unit) else _parsed(unit)
    if parsed is None:
        return {}
    (zero, powers), (one, _) = (_in_base_units(parsed, value) for value in (0.0, 1.0))
    if not powers.keys() <= _BASE_UNITS.keys() or any(power % 1 for power in powers.values()):
        return {}
    found: dict[str, float] = {_BASE_UNITS[name]: int(power) for name, power in powers.items()}
    return found | {"factor": float(f"{one - zero:.12g}"), "offset": zero}


def _in_base_units(unit: Any, value: float) -> tuple[float, dict[str, float]]:
    magnitude, powers = _registry().Quantity(value, unit).to_base_units().to_tuple()
    return float(magnitude), dict(powers)


def _parsed(unit: str) -> Any:
    """Return pint's unit, or None if the text is not a unit."""
    # pint evaluates powers, so only plain text with one-digit ones gets there.
    text = unicodedata.normalize("NFKC", unit).replace("−", "-")
    text = re.sub(r"(?<=[A-Za-z])(?:\^|\*\*)?(-?\d)(?!\w)", r"^\1", re.sub(r"Nm\b", "N*m", text))
    plain = r"(?:1/)?(?:[^\W\d]|[°%/ *·()]|(?<=[A-Za-z])\^-?\d)+"
    if len(text) > _LONGEST or "**" in text or not re.fullmatch(plain, text):
        return None
    try:
        found = _registry().Unit(text)
        _in_base_units(found, 1.0)
    except Exception:
        # pint's parser raises errors of many kinds on text that is no unit.
        return None
    return found


@functools.cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()
