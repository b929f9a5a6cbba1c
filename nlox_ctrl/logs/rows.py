"""The rows of a text or a sheet that tell where its tables are."""

from __future__ import annotations

import itertools
import re
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from nlox_ctrl.errors import NloxError
from nlox_ctrl.logs.layout import HEAD_ROWS, Row
from nlox_ctrl.logs.names import TIME_NAME

_BEFORE, _AFTER, _AFTER_A_REPEAT = 12, 60, 3
_MOST_CONTEXT = 100_000


@dataclass(frozen=True)
class Rows:
    """Some rows, each with its number from zero. The rows that it skips are all data.

    `end` is the number after the last row, as far as the file was looked at.
    """

    cells: list[Row]
    numbers: list[int]
    end: int

    @classmethod
    def first(cls, cells: list[Row], skip: int = 0) -> Rows:
        return cls(cells[skip:], list(range(skip, len(cells))), len(cells))

    def extended(
        self, lines: Iterable[str], separator: str, split: Callable[[int, str], Row]
    ) -> Rows:
        """Add, of the remaining lines, those that may be a header, and some around each.

        `split` gives the cells of a line, and is told its number.
        """
        mark = r"\s" if separator == " " else re.escape(separator)
        value = re.compile(
            rf"(?:^|{mark})[ \"']*[-+(<>]?[.,]?\d[-+\d.,:/ eEdDTZ]*?[ \"')]*(?:{mark}|$)"
        )
        starts_with_word = re.compile(r"[ \"'#]*[^\W\d]")
        cells, numbers = list(self.cells), list(self.numbers)
        before: deque[tuple[int, str]] = deque(maxlen=_BEFORE)
        seen: set[str] = set()
        wanted, number = _AFTER, self.end - 1
        for number, line in enumerate(lines, self.end):
            wordy = not value.search(line) or (
                starts_with_word.match(line) and TIME_NAME.fullmatch(_first_cell(line, separator))
            )
            before.append((number, line))
            if wordy:
                fresh = line not in seen and separator in line and len(cells) < _MOST_CONTEXT
                wanted = max(wanted, _AFTER if fresh else _AFTER_A_REPEAT)
                if fresh:
                    seen.add(line)
            if wanted:
                wanted -= 1
                keys = itertools.takewhile(
                    lambda entry: starts_with_word.match(entry[1]), list(before)[-2::-1]
                )
                for k, text in list(before)[-2 - len(list(keys)) :]:
                    cells.append(split(k, text))
                    numbers.append(k)
                before.clear()
        if before:
            cells.append(split(*before[-1]))
            numbers.append(number)
        return Rows(cells, numbers, number + 1)


def past_the_limit(searched: int) -> NloxError:
    return NloxError(
        f"It has no table in its first {searched:,} rows, and the search for the header has a "
        f"limit of {HEAD_ROWS} rows and 2 MB. Give the row of the names with --header ROW."
    )


def _first_cell(line: str, separator: str) -> str:
    return line.partition(separator)[0].strip('" \n')
