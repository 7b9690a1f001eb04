"""The one place where a user's table becomes an array, labels and phases.

time_columns  where a table keeps its time
records       `read_table`, which takes a record apart into a `Table`
samples       the same for one row
phases        the phases of a table's rows, and the checks on its time
future        the dates and phases of the rows that follow a table

No table library is imported: a table is recognised by the library that the user has loaded.
"""

from .future import following, future_phases, with_inputs
from .phases import Phases, calendar_for, check_same, fit_calendar, record_phases
from .records import Table, carries, is_table, read_stack, read_table
from .samples import read_sample, stamp_of

__all__ = [
    "Phases",
    "Table",
    "calendar_for",
    "carries",
    "check_same",
    "fit_calendar",
    "following",
    "future_phases",
    "is_table",
    "read_sample",
    "read_stack",
    "read_table",
    "record_phases",
    "stamp_of",
    "with_inputs",
]
