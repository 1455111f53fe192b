"""The TIME column: plain numbers, or clock times and dates turned into hours."""

import datetime
import math
import re

import numpy as np

from cgn_core.arrays import Floats, Ints, Mask
from cgn_core.data import cells
from cgn_core.data.chronology import goes_back
from cgn_core.data.table import Table

_CLOCK = re.compile(
    r"(?:(?P<date>[-./0-9]+)[T ]+)?(?P<hour>[0-9]{1,6}):(?P<minute>[0-5][0-9])"
    r"(?::(?P<second>[0-5][0-9](?:\.[0-9]+)?))? ?(?P<half>[AP]M)?Z?",
    re.IGNORECASE,
)
_YEAR_FIRST = ("%Y-%m-%d", "%Y/%m/%d", "%Y-%m-%d 00:00:00", "%d.%m.%Y", "%d-%b-%Y", "%d%b%Y")
# NONMEM's other names for the date say in which order its parts come.
_ORDERS = {"DAT1": "dmy", "DAT2": "ymd", "DAT3": "ydm"}


def read_times(table: Table, subject: Ints, resets: Mask) -> Floats:
    """Clock times count in hours from each subject's earliest row."""
    column = table.column("TIME")
    date = next((name for name in ("DATE", *_ORDERS) if name in table), "")
    if not any(":" in text for text in column.texts):
        times = table.numbers("TIME")
        table.refuse(np.isnan(times), "TIME", "every row needs a time.")
        if not date or not _is_time_of_day(table, date, times, subject, resets):
            return times
        seconds = 3600 * times
    else:
        seconds = column.map(_seconds, float)
    table.refuse(
        np.isnan(seconds), "TIME", "other rows have clock times such as 08:30; this is none."
    )
    dated = column.map(lambda text: bool(_date_part(text)), bool).any()
    if dated or date:
        seconds += 86400 * _days(table, "TIME" if dated else date)
    else:
        table.refuse(
            goes_back(seconds, subject) & ~resets,
            "TIME",
            "earlier than the row above, so its day is unknown. Add a DATE column, or count on "
            "past midnight, as in 25:30.",
        )
    first = np.full(subject.max() + 1, np.inf)
    np.minimum.at(first, subject, seconds)
    if first.any():
        table.note(seconds == first[subject], "clock times count in hours from this row.")
    return (seconds - first[subject]) / 3600


def _is_time_of_day(table: Table, date: str, times: Floats, subject: Ints, resets: Mask) -> bool:
    """Plain hours count from midnight only if they start again when the date changes."""
    order = np.argsort(subject, kind="stable")
    dates = table.column(date)
    known = order[~dates.map(cells.is_missing, bool)[order]]
    new_day = np.zeros(len(table), bool)
    new_day[known[1:]] = (np.diff(dates.codes[known]) != 0) & (np.diff(subject[known]) == 0)
    new_day &= ~resets
    if times.max() > 24:
        return False
    if (new_day[known[1:]] & (np.diff(times[known]) <= 0)).any():
        return True
    table.note(new_day, f"{date} is not used, as TIME seems to be the time elapsed.")
    return False


def read_intervals(table: Table) -> Floats:
    """II, in which 12:00 is twelve hours."""
    hours = table.column("II").map(_seconds, float) / 3600
    return np.where(np.isnan(hours), table.numbers("II", 0, np.isnan(hours)), hours)


def _seconds(text: str) -> float:
    match = _CLOCK.fullmatch(text)
    if not match:
        return math.nan
    hour = int(match["hour"])
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"].upper() == "PM")
    return 3600 * hour + 60 * int(match["minute"]) + float(match["second"] or 0)


def _date_part(text: str) -> str:
    match = _CLOCK.fullmatch(text)
    return match["date"] or "" if match else ""


def _day(text: str, formats: tuple[str, ...]) -> float:
    if text.isdecimal() and len(text) < 6:
        return float(text)
    for pattern in formats:
        try:
            return datetime.datetime.strptime(text, pattern).toordinal()
        except ValueError:
            continue
    return math.nan


def _days(table: Table, name: str) -> Floats:
    column = table.column(name)
    part = _date_part if name == "TIME" else str

    def read(*formats: str) -> Floats:
        return column.map(lambda text: _day(part(text), (*_YEAR_FIRST, *formats)), float)

    table.refuse(column.map(cells.is_missing, bool), name, "every row needs a date.")
    if name in _ORDERS:
        parts = [[f"%{year if part == 'y' else part}" for part in _ORDERS[name]] for year in "yY"]
        formats = tuple(mark.join(fields) for fields in parts for mark in "/-.")
        days = column.map(lambda text: _day(text, formats), float)
        table.refuse(np.isnan(days), name, f"not a date in the order {_ORDERS[name]}.")
        return days
    day_first, month_first = read("%d/%m/%Y", "%d/%m/%y"), read("%m/%d/%Y", "%m/%d/%y")
    best = min(day_first, month_first, key=lambda days: np.isnan(days).sum())
    table.refuse(np.isnan(best), name, "not a date such as 2024-01-31, nor a day's number.")
    if not np.isnan(day_first + month_first).any():
        differ = day_first - day_first[0] != month_first - month_first[0]
        table.refuse(differ, name, "day and month could be either way round. Write 2024-01-31.")
    return best
