"""The TIME column: plain numbers, or clock times and dates turned into hours."""

import datetime
import math
import re

import numpy as np

from cgn_core.arrays import Floats, Ints, Mask
from cgn_core.data.chronology import goes_back
from cgn_core.data.columns import Table

_CLOCK = re.compile(
    r"(?:(?P<date>[-./0-9]+)[T ]+)?(?P<hour>[0-9]{1,6}):(?P<minute>[0-5][0-9])"
    r"(?::(?P<second>[0-5][0-9](?:\.[0-9]+)?))? ?(?P<half>[AP]M)?Z?",
    re.IGNORECASE,
)
_YEAR_FIRST = ("%Y-%m-%d", "%Y/%m/%d", "%Y-%m-%d 00:00:00", "%d.%m.%Y", "%d-%b-%Y", "%d%b%Y")
# NONMEM's other names for the date say in which order its parts come.
_ORDERS = {"DAT1": "dmy", "DAT2": "ymd", "DAT3": "ydm"}


def read_times(table: Table, period: Ints, resets: Mask, kind: str | None) -> tuple[Floats, bool]:
    """The times, and whether the dates went into them. `kind` is the option `time`.

    Clock times count in hours from the earliest row of each subject or period.
    """
    column = table.column("TIME")
    date = next((name for name in ("DATE", *_ORDERS) if name in table), "")
    if not column.map(lambda text: ":" in text, bool).any():
        times = table.numbers("TIME")
        table.refuse(np.isnan(times), "TIME", "every row needs a time.")
        if kind == "elapsed" or (
            kind is None and not (date and _is_time_of_day(table, date, times, period, resets))
        ):
            return times, False
        seconds = 3600 * times
    else:
        seconds = column.map(_seconds, float)
        table.refuse(
            np.isnan(seconds) & column.map(lambda text: ":" in text, bool),
            "TIME",
            "not a time such as 08:30, 8:30 PM or 2024-01-31 08:30, with no time zone after it.",
        )
        if kind is not None:  # then 8.5 beside 8:30 can only be hours too
            seconds = np.where(
                np.isnan(seconds), 3600 * table.numbers("TIME", rows=np.isnan(seconds)), seconds
            )
    table.refuse(
        np.isnan(seconds),
        "TIME",
        "other rows have clock times such as 08:30; this is none. If it is in hours, "
        "set `data: {time: clock}` or `time: elapsed`.",
    )
    dated = column.map(lambda text: bool(_date_part(text)), bool)
    if kind == "elapsed":
        table.refuse(dated, "TIME", "a date cannot go with `time: elapsed`.")
        return seconds / 3600, False
    if dated.any() or date:
        seconds += 86400 * _days(table, "TIME" if dated.any() else date, kind)
    else:
        table.refuse(
            goes_back(seconds, period) & ~resets,
            "TIME",
            "earlier than the row above, so its day is unknown. Add a DATE column, or count on "
            "past midnight, as in 25:30. If a period starts here, name its column under `restart`.",
        )
    first = np.full(period.max() + 1, np.inf)
    np.minimum.at(first, period, seconds)
    if first.any() and kind is None:
        table.note(
            seconds == first[period],
            "clock times count in hours from this row. `data: {time: clock}` confirms that; "
            "`time: elapsed` takes TIME as it stands.",
        )
    return (seconds - first[period]) / 3600, bool(date) and not dated.any()


def _is_time_of_day(table: Table, date: str, times: Floats, period: Ints, resets: Mask) -> bool:
    """Plain hours count from midnight only if they start again when the date changes."""
    order = np.argsort(period, kind="stable")
    dates = table.column(date)
    known = order[~dates.missing[order]]
    new_day = np.zeros(len(table), bool)
    new_day[known[1:]] = (np.diff(dates.codes[known]) != 0) & (np.diff(period[known]) == 0)
    new_day &= ~resets
    steps = np.diff(times[known])[new_day[known[1:]]]
    if times.max() <= 24 and (steps <= 0).any():
        return True
    if times.max() <= 24 or (steps < 0).any():
        table.note(
            new_day,
            f"{date} is not used, as TIME seems to be the time elapsed. `data: {{time: elapsed}}` "
            "confirms that; `time: clock` takes it as the hour of the day.",
        )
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


def _days(table: Table, name: str, kind: str | None) -> Floats:
    column = table.column(name)
    part = _date_part if name == "TIME" else str

    def read(*formats: str) -> Floats:
        return column.map(lambda text: _day(part(text), (*_YEAR_FIRST, *formats)), float)

    table.refuse(column.missing, name, "every row needs a date.")
    if name in _ORDERS:
        parts = [[f"%{year if part == 'y' else part}" for part in _ORDERS[name]] for year in "yY"]
        formats = tuple(mark.join(fields) for fields in parts for mark in "/-.")
        days = column.map(lambda text: _day(text, formats), float)
        table.refuse(np.isnan(days), name, f"not a date in the order {_ORDERS[name]}.")
        return days
    readings = [
        read(*(mark.join((*parts, year)) for year in ("%Y", "%y") for mark in "/-"))
        for order, parts in (("day-first", ("%d", "%m")), ("month-first", ("%m", "%d")))
        if kind in (None, "clock", order)
    ]
    best = min(readings, key=lambda days: np.isnan(days).sum())
    choose = "Set `data: {time: day-first}` or `time: month-first`."
    table.refuse(np.isnan(best), name, "not a date such as 2024-01-31, nor a day's number.")
    if not np.isnan(readings).any():
        differ = readings[0] - readings[0][0] != readings[-1] - readings[-1][0]
        table.refuse(differ, name, f"day and month could be either way round. {choose}")
    return best
