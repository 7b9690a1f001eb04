"""The library's errors, and the sizes past which it refuses to work."""

import sys
import warnings

MAX_ELEMENTS = 2**27  # 1 GiB of float64 in any one table
MAX_PERIOD = 1_000_000
MAX_DENSE_ORDER = 8000  # rows or columns of a lifted or circulant matrix
MAX_CIRCULANT_SOLVE = 1000  # the DARE costs the cube of this
MAX_LIFTED_SOLVE = 2500


class ModelError(ValueError):
    """A model, or an argument that describes one, cannot be used as given."""


class NoSteadyStateError(ModelError):
    """The periodic Riccati equation has no stabilising solution."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line that called into the library."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in ("systems", "pkf_blocks"):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def check_limit(what: str, size: float, limit: int, cure: str) -> None:
    """Refuse a size before any memory or time is spent on it."""
    if size > limit:
        shown = f"{size:,.0f}" if size < 1e15 else "more than 1e15"
        raise ModelError(f"{what} would be {shown}, above the limit of {limit:,}. {cure}")


def check_size(period: int, elements: int) -> None:
    cure = "Choose rates with a shorter common period, or use one rate and mark absent samples with NaN."
    check_limit("The period", period, MAX_PERIOD, cure)
    check_limit("The number of entries in one periodic matrix", period * elements, MAX_ELEMENTS, cure)


def check_length(values: int) -> None:
    check_limit("The number of simulated values", values, 16 * MAX_ELEMENTS, "Lower steps.")
