"""What cells of text hold: numbers in any usual spelling, times, gaps or words."""

from __future__ import annotations

import functools
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from nlox_ctrl.core.arrays import Array

_GAP_SPELLINGS = (
    "NaN|NA|N/A|n.a.|n.d.|ND|NaT|null|None|nil|missing|-|--|---|----|?|.|<NA>|-nan|1.#QNAN|-1.#IND|"
    "#N/A|#NV|#VALUE!|#DIV/0!|#REF!|#NUM!|#NAME?|#NULL!|#WERT!|"
    "Bad|Error|Err|Invalid|Offline|Timeout|Shutdown|Overflow|Underflow|OVF|Fault|Bad Input|"
    "Bad Value|No Data|I/O Timeout|Comm Fail|Calc Failed|Not Connect|Pt Created|Scan Off|"
    "Intf Shut|Out of Serv|No Sample|unavailable|unknown"
)
MISSING_WORDS = _GAP_SPELLINGS.split("|")
# These say only that nothing was logged; the others say that the value is not to be trusted.
EMPTY_WORDS = ["NaN", "NA", "null", "None", "-", "<NA>"]
SWITCH_WORDS = {
    **dict.fromkeys(["true", "on", "yes", "open", "running", "wahr"], 1.0),
    **dict.fromkeys(["false", "off", "no", "closed", "stopped", "falsch"], 0.0),
}
FAULT_WORD = re.compile(r"^(over|under|out of|err|calib|fail|fault|break|burn|wait)", re.IGNORECASE)
_MISSING = {word.casefold() for word in MISSING_WORDS}
Row = Sequence[str]
_LONGEST = 64
_LONGEST_STAMP = 96


def _number_pattern(mark: str, group: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+"
    digits = rf"(?:{grouped}|\d+)(?:[{mark}]\d*)?|[{mark}]\d+"
    return re.compile(rf"[+-]?(?:{digits})(?:[eEdD][+-]?\d+)?", re.ASCII)


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
SIMPLE = re.compile(r"-?[0-9]+([.,][0-9]+)?([eE][+-]?[0-9]+)?")
_TO_PYTHON = {".": str.maketrans("dD", "ee", ", '"), ",": str.maketrans("dD,", "ee.", ". '")}
_SIGNS = str.maketrans("−–—’", "---'")
_WITH_UNIT = re.compile(r"(.*\d) ?([^\W\d_]{1,4}(?:/\w{1,4})?|%|°\w?)")
MONTHS = "jan|feb|m[aä]r|apr|ma[yi]|jun|jul|aug|sep|o[ck]t|nov|de[cz]"
_STAMP = re.compile(
    r"(?:[a-z]{2,9},? )?"
    r"(?:(?:\d{1,4}[-/.年] ?\d{1,2}[-/.月] ?\d{1,4}[日.]?|\d{8}(?=[t_ ]\d)"
    rf"|\d{{1,4}}\.?[-/ ]?(?:{MONTHS})[a-z]*\.?[-/ ,]*\d{{1,4}}"
    rf"|(?:{MONTHS})[a-z]*\.?[-/ ]+\d{{1,2}}(?:st|nd|rd|th)?(?:[-/, ]+\d{{2,4}})?|\d+ days?"
    r"|\d\d?[-/.]\d\d?\.?(?= +\d\d?:)"
    rf"|\d\d?\.?[- ]?(?:{MONTHS})[a-z]*(?= +\d\d?:))"
    r"(?:[t_, :-]+\d[\d:.,-]*)?"
    r"|\d+:\d\d(?::\d\d)?(?:[.,:]\d+|;\d{3})?(?: ?[ap]m)?(?:,? \d{1,4}[-/.]\d{1,2}[-/.]\d{1,4})?)"
    r"(?: ?[ap]\.?m\.?)?(?: ?\(?[a-z]{1,5})?(?: ?[+-]\d\d?(?::?\d\d)?)?\)?(?: \d{4})?"
    r"(?: ?[\[(]?(?:[a-z]+/[a-z_/-]+|[a-z][a-z. ]+ time)[\])]?)?",
    re.IGNORECASE,
)
# Elapsed times that count days, or that spell their units: 1.02:03:04, 1d 02:03:04, 1h 2m 3s.
DURATIONS = [
    re.compile(
        r"(?P<d>\d{1,4})(?: ?d,? ?|[.-]| +)(?P<h>\d\d?):(?P<m>\d\d):(?P<s>\d\d(?:[.,]\d+)?)"
    ),
    re.compile(
        r"(?:P(?=T)|P?(?=.*[dhm].*[hms]))(?:(?P<d>\d+) ?d)?[ T]*(?:(?P<h>\d+) ?h)?"
        r" *(?:(?P<m>\d+) ?m(?:in)?)? *(?:(?P<s>\d+(?:[.,]\d+)?) ?s)?(?<=[hmns])",
        re.IGNORECASE,
    ),
]
_CENSORED = re.compile(r"([<>≤≥])=? ?(.+)")


def plain(cell: str) -> str:
    """Return the cell with ordinary digits and spaces, and any minus sign in front."""
    text = cell if cell.isascii() else unicodedata.normalize("NFKC", cell).translate(_SIGNS)
    text = text.strip().strip("'\"")
    if text[:2] in ("+ ", "- ") and text[1:].lstrip()[:1].isdigit():
        return text[0] + text[1:].lstrip()
    if text[:1] == "(" and text[-1:] == ")":
        return f"-{text[1:-1]}"
    return f"-{text[:-1]}" if text[-1:] == "-" and text[:1].isdigit() else text


def number(text: str, mark: str) -> float:
    """Return the number that plain text spells with this decimal mark, or else NaN."""
    if len(text) <= _LONGEST and _NUMBER[mark].fullmatch(text):
        return float(text.translate(_TO_PYTHON[mark]))
    return math.nan


def split_suffix(text: str) -> tuple[str, str]:
    """Split `21.5 °C` into the number and its unit."""
    match = _WITH_UNIT.fullmatch(text) if len(text) <= _LONGEST else None
    return (match[1], match[2]) if match else (text, "")


def is_missing(text: str) -> bool:
    return not text or text.casefold() in _MISSING


def is_stamp(text: str) -> bool:
    """Tell whether plain text is a date, a time of day, or both."""
    if len(text) > _LONGEST_STAMP or SIMPLE.fullmatch(text):
        return False
    spelled = _STAMP.fullmatch(text) or any(form.fullmatch(text) for form in DURATIONS)
    return bool(spelled) and not _is_number(text)


def split_limit(text: str) -> tuple[str, str]:
    """Split `<0.05` into `<` and the limit. Any other text has no sign."""
    match = _CENSORED.fullmatch(text)
    return ("<" if match[1] in "<≤" else ">", match[2]) if match else ("", text)


def _is_number(text: str) -> bool:
    return any(not math.isnan(number(text, mark)) for mark in ".,")


def kinds(row: Row) -> str:
    """Return a letter for each cell: v for a value, w for a word, m for a gap, a space for none."""
    return "".join(["v" if SIMPLE.fullmatch(c) else _kind(c[: 4 * _LONGEST_STAMP]) for c in row])


@functools.lru_cache(maxsize=10_000)
def _kind(cell: str) -> str:
    text = plain(cell)
    if is_missing(text) or text.casefold().lstrip("+-") in ("inf", "infinity"):
        return "m" if text else " "
    digits = split_suffix(split_limit(text)[1])[0]
    return "v" if _is_number(digits) or is_stamp(text) else "w"


def starts_with_word(row: Row) -> bool:
    """Tell whether a row starts as settings, totals and names do."""
    return kinds([next(filter(None, row), "")]) == "w"


def width_of(row: Row) -> int:
    """Count the cells up to the last that is not empty."""
    return max((j + 1 for j, cell in enumerate(row) if cell), default=0)


def proven_marks(cells: Iterable[str]) -> set[str]:
    """Return the decimal marks that some cell proves. `1,234` proves neither; `0,234` does."""
    marks = set()
    for cell in cells:
        if "." in marks and "," not in cell:
            continue
        text = split_suffix(split_limit(plain(cell))[1])[0]
        fitting = [mark for mark in ".," if not math.isnan(number(text, mark))]
        if len(fitting) == 1:
            marks.add(fitting[0])
    return marks


_SAMPLE = 2_000
_BELOW_DETECTION = re.compile(
    r"< ?[a-z. ]+|b\.?d\.?l\.?|b?lo[dq]|(below|not) detect.*", re.IGNORECASE
)
_FILLERS = (-999.0, -999.25, -999.9, -9999.0, -9999.9, -99999.0, -32768.0, 9.9e37)


@dataclass(frozen=True)
class Numbers:
    """A column as numbers. `note` tells of cells that were lost; `ambiguity`, of an open choice.

    `bad` marks the gaps that say more than an empty cell does, such as "Bad" or a code.
    """

    values: Array
    unit: str = ""
    note: str = ""
    ambiguity: str = ""
    bad: np.ndarray | None = None


def _sample_texts(column: pd.Series) -> list[str]:
    """Return some of the distinct cells that are text, from all over the column."""
    if column.dtype.kind != "O":
        return []
    distinct = column.dropna().unique()
    return [cell for cell in distinct[:: len(distinct) // _SAMPLE + 1] if isinstance(cell, str)]


def shared_mark(columns: Iterable[pd.Series]) -> str | None:
    """Return the decimal mark, if the cells prove one and only one."""
    marks = proven_marks(text for column in columns for text in _sample_texts(column))
    return marks.pop() if len(marks) == 1 else None


def to_numbers(
    column: pd.Series,
    mark: str | None,
    missing: Sequence[str],
    *,
    european: bool = False,
    censored: str | None = None,
    unit: str | None = None,
) -> Numbers | None:
    """Return a column as numbers, or None when it holds words.

    The column's own cells outrank the file's decimal `mark`. `european` says that the file's
    form makes `1.234` as likely a thousand as a one. `censored` is the rule for `<0.05`.
    With the `unit` that its cells carry, the column is known: it has numbers, and that `mark`.
    """
    if column.dtype.kind in "biuf":
        return _screened(Numbers(column.to_numpy(np.float64, na_value=np.nan)), missing)
    if column.dtype.kind != "O":
        return None
    objects = column.to_numpy(object)
    known = unit is not None
    mark = mark if known else shared_mark([column]) or mark
    values = np.array(pd.to_numeric(objects, errors="coerce").real, dtype=np.float64)
    if mark != ".":
        values[[isinstance(cell, str) for cell in objects]] = np.nan
    todo = np.flatnonzero(np.isnan(values) & ~pd.isna(objects))
    codes, distinct = pd.factorize(np.array([str(cell) for cell in objects[todo]], dtype=object))
    texts = [plain(text) for text in distinct]
    gaps = {word.casefold() for word in missing}
    absent = np.array([is_missing(t) or t.casefold() in gaps for t in texts], dtype=bool)
    signs = np.array([split_limit(text)[0] for text in texts], dtype="U1")
    texts = [split_limit(text)[1] for text in texts]
    if unit is None:
        unit = _common_suffix([text for text, gap in zip(texts, absent, strict=True) if not gap])
        unit = unit if len(todo) > len(values) / 2 or np.isnan(values).all() else ""
    texts = [text.removesuffix(unit).rstrip() for text in texts]
    parsed = np.array([_number(text, mark or ".") for text in texts], dtype=np.float64)
    limits = (signs != "") & ~np.isnan(parsed)
    lost = (np.isnan(parsed) & ~absent)[codes]
    count = np.count_nonzero(~np.isnan(values)) + np.count_nonzero(~np.isnan(parsed)[codes])
    if lost.any() and not known and (not count or len(set(codes[lost])) > count + 5):
        return None
    if censored == "half":
        parsed[limits & (signs == "<")] /= 2
    elif censored != "limit":
        parsed[limits] = np.nan
    values[todo] = parsed[codes]
    notes = []
    if lost.any():
        example = distinct[codes[lost][0]][:40]
        notes = [
            f"{lost.sum():,} cells that are not numbers, such as {example!r}, count as missing."
        ]
    if limits.any() and censored is None:
        notes.append(_limits_lost(distinct[limits][0], limits[codes].sum(), set(signs[limits])))
    elif lost.any() and _BELOW_DETECTION.fullmatch(plain(distinct[codes[lost][0]])):
        notes.append("So the low end is lost; to keep it, write the limit, as in <0.05.")
    blank = {"", *(word.casefold() for word in EMPTY_WORDS)}
    bad = np.zeros(len(values), dtype=bool)
    bad[todo] = (np.isnan(parsed) & np.array([t.casefold() not in blank for t in texts], bool))[
        codes
    ]
    ambiguity = "" if mark else _decimal_ambiguity(texts, european)
    return _screened(Numbers(values, unit, " ".join(notes), ambiguity, bad), missing)


def _limits_lost(example: str, count: int, signs: set[str]) -> str:
    ends = " and the ".join(
        end for sign, end in {"<": "low end", ">": "high end"}.items() if sign in signs
    )
    return (
        f"{count:,} cells such as {example[:40]!r} are limits, and count as missing, which loses "
        f"the {ends} of its range. To use them, pass --censored limit or --censored half."
    )


def _number(text: str, mark: str) -> float:
    value = number(text, mark)
    return SWITCH_WORDS.get(text.casefold(), value) if math.isnan(value) else value


def _common_suffix(texts: Sequence[str]) -> str:
    values = [text for text in texts[:_SAMPLE] if kinds([text]) == "v"]
    suffixes = {split_suffix(text)[1] for text in values}
    return suffixes.pop() if len(suffixes) == 1 else ""


def _decimal_ambiguity(texts: Sequence[str], european: bool) -> str:
    # A writer of three decimals never leaves them off, so 987 beside 1.234 suggests thousands.
    mixed = european and any(text.lstrip("+-").isdigit() for text in texts)
    pattern = re.compile(rf"[+-]?[1-9]\d{{0,2}}[{',.' if mixed else ','}]\d{{3}}")
    example = next(filter(pattern.fullmatch, texts), None)
    if example is None:
        return ""
    as_point, as_comma = number(example, "."), number(example, ",")
    return (
        f"{example!r} may be {as_point:g} or {as_comma:g}. "
        "Settle it with --decimal point or --decimal comma."
    )


def _screened(numbers: Numbers, missing: Sequence[str]) -> Numbers:
    """Blank infinities and the user's own codes for a gap, and point out likely codes."""
    values, notes = numbers.values, [numbers.note]
    codes = [number(word, ".") for word in missing]
    bad = numbers.bad
    if codes:
        coded = np.isin(values, codes)
        values, bad = np.where(coded, np.nan, values), coded if bad is None else bad | coded
    infinite = np.isinf(values)
    if infinite.any():
        values = np.where(infinite, np.nan, values)
        notes.append(f"{infinite.sum():,} infinite values count as missing.")
    for extreme in {np.fmin.reduce(values, initial=0.0), np.fmax.reduce(values, initial=0.0)}:
        if extreme in _FILLERS:
            notes.append(f"If {extreme:g} marks a gap, pass --missing={extreme:g}.")
    return Numbers(values, numbers.unit, " ".join(notes).strip(), numbers.ambiguity, bad)
