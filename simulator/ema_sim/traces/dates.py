"""Dates and times in their usual spellings. Only the time between requests matters."""

import re
from array import array
from contextlib import suppress
from datetime import date, datetime
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ema_sim.traces.text import LineError

_STAMP = re.compile(
    r"(?P<day>.{6,40}?)(?:T|,?\s+)(\d\d?):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?\s*([AP]M)?"
    r"\s*(?:Z|UTC|GMT)?(?:([-+])(\d\d):?(\d\d)?)?",
    re.IGNORECASE,
)
_CERTAIN = ("%Y %m %d", "%Y%m%d", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y")
_DAY_FIRST = (*_CERTAIN, "%a %d %b %Y", "%d %m %Y", "%d %m %y")
_MONTH_FIRST = (*_CERTAIN, "%a %d %b %Y", "%m %d %Y", "%m %d %y")
_NOT_A_STAMP = "is not a date and time such as 2023-11-16 18:15:46.68"


class _Day(NamedTuple):
    position: int
    line: int
    readings: tuple[date | None, date | None]  # day first, month first


class Dates:
    """A column of dates and times. Its other values settle what one such as 01/02/2024 means."""

    def __init__(self) -> None:
        self._days: dict[str, _Day] = {}
        self._day_positions = array("i")
        self._seconds_of_day = array("d")

    def add(self, line: int, text: str) -> None:
        stamp = _STAMP.fullmatch(text.strip())
        if stamp is None:
            raise ValueError(_NOT_A_STAMP)
        day, hour, minute, second, half, sign, zone_hours, zone_minutes = stamp.groups()
        if day not in self._days:
            readings = _read_day(day, _DAY_FIRST), _read_day(day, _MONTH_FIRST)
            self._days[day] = _Day(len(self._days), line, readings)
        if int(hour) > (12 if half else 23) or not any(self._days[day].readings):
            raise ValueError(_NOT_A_STAMP)
        hours = int(hour) % 12 + 12 * (half.upper() == "PM") if half else int(hour)
        minutes = 60 * hours + int(minute)
        if sign:
            minutes -= int(sign + "1") * (60 * int(zone_hours) + int(zone_minutes or 0))
        self._day_positions.append(self._days[day].position)
        self._seconds_of_day.append(60 * minutes + float((second or "0").replace(",", ".")))

    def seconds(self) -> NDArray[np.float64]:
        days = np.array(self._day_numbers())[np.frombuffer(self._day_positions, dtype=np.intc)]
        values = days * 86_400 + np.frombuffer(self._seconds_of_day)
        return np.asarray(values - values.min())

    def _day_numbers(self) -> tuple[int, ...]:
        numberings = set()
        for order in zip(*(day.readings for day in self._days.values()), strict=True):
            ordinals = [reading.toordinal() for reading in order if reading]
            if len(ordinals) == len(order):
                numberings.add(tuple(ordinal - ordinals[0] for ordinal in ordinals))
        if len(numberings) == 1:
            return numberings.pop()
        text, day = next((t, d) for t, d in self._days.items() if len(set(d.readings)) > 1)
        raise LineError(day.line, f"{text!r} may have its day or its month first; use YYYY-MM-DD")


def _read_day(text: str, spellings: tuple[str, ...]) -> date | None:
    words = " ".join(re.findall(r"[^-/.,\s]+", text))
    for spelling in spellings:
        with suppress(ValueError):
            return datetime.strptime(words, spelling).date()
    return None
