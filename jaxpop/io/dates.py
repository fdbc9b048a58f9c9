"""Cells as dates. Whether the day or the month comes first is never guessed."""

import calendar
import datetime
import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from jaxpop.io.numbers import Refuse, is_missing, tidy
from jaxpop.table import as_text

_MONTHS = {name.casefold(): i for names in (calendar.month_name, calendar.month_abbr) for i, name in enumerate(names)}
_MONTHS["sept"] = 9
_CLOCK = re.compile(r"[t\s,]+(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,]\d+)?)?\s*([ap]m)?\s*(?:z|utc|gmt|[-+]\d\d:?\d\d)?$")
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*")
_ORDINAL = re.compile(r"(?<=\d)(st|nd|rd|th)\b")
_SPREADSHEET_EPOCH = datetime.datetime(1899, 12, 30)
_ORDERS = ("day-first", "month-first")


def as_dates(cells: pd.Series, order: str | None, codes: Collection[str], refuse: Refuse) -> np.ndarray:
    """Local dates and times, with NaT where a value is missing."""
    if pd.api.types.is_datetime64_any_dtype(cells):
        return cells.dt.tz_localize(None).to_numpy("datetime64[s]")
    position, distinct = pd.factorize(cells.to_numpy(object), use_na_sentinel=False)
    given = [cell for cell in distinct if not is_missing(cell, codes)]
    readings = {each: {cell: _date(cell, each) for cell in given} for each in ([order] if order else _ORDERS)}
    failures = {each: [cell for cell in given if read[cell] is None] for each, read in readings.items()}
    best = min(readings, key=lambda each: len(failures[each]))
    if failures[best]:
        refuse(
            failures[best][0],
            f"is not a {order or 'readable'} date like the rest; write it as 1998-03-25, or use skip_rows",
        )
    for other in (each for each in readings if not failures[each]):
        if unclear := [cell for cell in given if readings[other][cell] != readings[best][cell]]:
            refuse(unclear[0], 'could have the day or the month first; set date_order = "day-first" or "month-first"')
    return np.array([readings[best].get(cell) for cell in distinct], "datetime64[s]")[position]


def _date(cell: Any, order: str) -> datetime.datetime | None:
    if isinstance(cell, datetime.date | np.datetime64):
        return pd.Timestamp(cell).tz_localize(None).to_pydatetime()
    text = _WEEKDAY.sub("", tidy(as_text(cell)))
    if re.fullmatch(r"[1-7]\d{4}(\.\d+)?", text):
        return _SPREADSHEET_EPOCH + datetime.timedelta(seconds=round(float(text) * 86400))
    clock = datetime.timedelta()
    if match := _CLOCK.search(text):
        hour = int(match[1]) % 12 + 12 * (match[4] == "pm") if match[4] else int(match[1])
        clock = datetime.timedelta(hours=hour, minutes=int(match[2]), seconds=int(match[3] or 0))
        text = text[: match.start()]
    compact = re.fullmatch(r"(\d{4})(\d\d)(\d\d)", text)
    parts = list(compact.groups()) if compact else re.findall(r"\d+|[a-z]+", _ORDINAL.sub("", text))
    try:
        day = datetime.datetime(*_year_month_day(parts, order))
    except (ValueError, KeyError, OverflowError):
        return None
    return day + clock if 1700 <= day.year <= 2250 else None


def _year_month_day(parts: list[str], order: str) -> tuple[int, int, int]:
    first, second, third = parts
    if len(first) == 4 and first.isdigit():
        year, month, day = parts
    elif first.isalpha() or (order == "month-first" and not second.isalpha()):
        month, day, year = parts
    else:
        day, month, year = first, second, third
    century = 0 if len(year) != 2 else 1900 if int(year) > 68 else 2000
    return century + int(year), _MONTHS[month] if month.isalpha() else int(month), int(day)
