"""What each column of a table is for."""

from typing import NamedTuple

from .column_names import fold
from .columns import guess_value
from .month_columns import month_by_month
from .stacked import grouped, one_below_another
from .table import Table
from .time_columns import choose_time, rival_times
from .time_parts import Parts


class Layout(NamedTuple):
    """A table with a row for each time, and its columns by their use."""

    table: Table
    values: list[int]
    time: Parts
    rivals: list[Parts]  # Other columns that may as well be the time.
    unused: list[int]
    labels: list[str]  # Of each of the table's groups, or none if it is one series.


def is_none(option: object) -> bool:
    """Whether the user says that no column has this use."""
    return isinstance(option, str) and fold(option) == "none"


def find_layout(
    table: Table,
    columns: list[object],
    time: object,
    by: list[object],
    merging: bool,
    period: str | None,
    notes: list[str],
) -> Layout:
    """Complete what the user said. `merging` is as in `choose_time`."""
    if table.across is not None and by:
        table = one_below_another(table)
    values = [table.find(column, "column") for column in columns]
    keys = [table.find(column, "by") for column in by]
    asked = None if time is None or is_none(time) else table.find(time, "time")
    if len(set(values)) < len(values):
        raise ValueError("column= (--column) names a column twice. Give each once.")
    for one, other, uses in (
        (values, [asked], "time and the values. Change column= (--column) or time= (--time)"),
        (keys, [asked, *values], "labels and the time or the values. Change by= (--by)"),
    ):
        if both := set(one) & set(other):
            name = table.name(both.pop())
            raise ValueError(f"{name!r} cannot be both the {uses}; columns count from 1.")
    table, labels = grouped(table, keys, notes)
    parts: Parts = {}
    if not values and (monthly := month_by_month(table, asked, keys, period, notes)):
        year, month, *values = range(len(table.columns), len(monthly.columns))
        table, keys = monthly, [*keys, year, month]
        parts = {} if is_none(time) else {"year": year, "month": month}
    free = set(range(len(table.columns))) - {*values, *keys}
    if sought := not parts and not is_none(time):
        parts = choose_time(table, asked, free, merging)
    free -= set(parts.values())
    values = values or [guess_value(table, sorted(free), bool(parts))]
    free -= set(values)
    rivals = rival_times(table, parts, free) if sought and parts and asked is None else []
    return Layout(table, values, parts, rivals, sorted(free), labels)
