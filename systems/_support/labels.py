"""Matching signals by their labels, so that channels are never crossed in silence."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import takewhile
from typing import Any

import numpy as np

from .arguments import is_pandas, real
from .errors import ModelError

Labels = int | str | Sequence[str] | None


class FittedLabel(str):
    """A signal's label that also answers to the name of the `column` that the signal was fitted to.

    So a fit to the column "flow" finds it in a wider table, while its output stays "y[0]" in a diagram.
    """

    column: str | int


def fitted_to(labels: Sequence[str], columns: Sequence[object] | None) -> list[str]:
    """The labels, the first of them with the names of `columns` if those are distinct strings or integers."""
    names = [int(name) if isinstance(name, np.integer) else name for name in columns or ()]
    if not all(isinstance(name, str | int) for name in names) or len(set(map(plain, names))) < len(names):
        return list(labels)
    fitted: list[Any] = list(labels)
    for i, name in enumerate(names[: len(labels)]):
        fitted[i] = FittedLabel(labels[i])
        fitted[i].column = name
    return fitted


def fitted_columns(labels: Sequence[str]) -> list[str | int]:
    """The inverse of `fitted_to`."""
    fitted: Iterable[Any] = takewhile(lambda label: isinstance(label, FittedLabel), labels)
    return [label.column for label in fitted]


def as_named_in(names: Sequence[object], labels: Sequence[str]) -> Sequence[Any]:
    """The names of the columns that `labels` were fitted to, if `names` has those and not the labels."""
    if not labels or not isinstance(labels[0], FittedLabel):
        return labels
    columns, given = [getattr(label, "column", label) for label in labels], set(map(plain, names))
    # Numbered columns may be only positions, so a table with more of them is not taken for the same.
    numbered = isinstance(columns[0], int) and sum(name.isdecimal() for name in given) > len(labels)
    by_column = given.issuperset(map(plain, columns)) and not given.issuperset(map(plain, labels))
    return columns if by_column and not numbered else labels


def plain(label: object) -> str:
    """A label without its letter case, its outer spaces, or the byte order mark of a file."""
    return str(label).strip().lstrip("\ufeff").strip().casefold()


def places(names: Sequence[object], labels: Sequence[str], name: str) -> list[int | None]:
    """Where each label is among `names`. Only one that is not there as typed may differ in case or spaces."""
    typed: dict[object, list[int]] = {}
    loose: dict[object, list[int]] = {}
    labels = as_named_in(names, labels)
    wanted = set(labels)
    for i, given in enumerate(names):
        (typed.setdefault(given, []) if given in wanted else loose.setdefault(plain(given), [])).append(i)
    found = [typed.get(label) or loose.get(plain(label), []) for label in labels]
    taken = [i for each in found for i in each]
    if any(len(each) > 1 for each in found) or len(set(taken)) < len(taken):
        raise ModelError(
            f"{name} has more than one column with the same label among {list(labels)}. Keep one of each."
        )
    return [each[0] if each else None for each in found]


def axes_of(value: Any) -> list[list[Any]] | None:
    """The labels along each axis of a Series, a DataFrame, a DataArray, a dict or a named tuple."""
    if is_pandas(value):
        return [list(axis) for axis in value.axes]
    if isinstance(value, Mapping) or hasattr(value, "_fields"):
        return [list(getattr(value, "_fields", value))]
    if hasattr(value, "dims") and hasattr(value, "get_index"):
        return [list(value.get_index(dim)) for dim in value.dims]
    return None


def aligned(value: Any, name: str, *labels: Sequence[str] | None) -> Any:
    """A labelled vector or matrix, or a list of them, with its last axes in the order of `labels`.

    Anything else comes back as it is, and an axis that has none of the labels stays in its order.
    """
    if value is None or isinstance(value, np.ndarray | float | int):
        return value
    if (axes := axes_of(value)) is None:
        several = isinstance(value, list | tuple) and value and axes_of(value[0]) is not None
        return [aligned(each, name, *labels) for each in value] if several else value
    mapping = isinstance(value, Mapping)
    array = np.asarray(real(list(value.values()), name) if mapping else value)
    if array.dtype.kind != "f":  # floats keep their precision, by which a covariance is judged
        array = real(array, name)
    for axis, names, wanted in zip(range(len(axes))[::-1], axes[::-1], labels[::-1], strict=False):
        order = places(names, wanted or [], name)
        if order and None not in order:
            array = np.take(array, np.array(order), axis)
        elif mapping or any(place not in (None, i) for i, place in enumerate(order)):
            raise ModelError(f"{name} has the labels {names}, where {wanted} are wanted. Rename them.")
    return array


def check_order(given: list[str] | None, wanted: list[str] | None) -> None:
    """Refuse a connection by position between the same labels in two orders."""
    if given and wanted and given != wanted and sorted(given) == sorted(wanted):
        raise ModelError(
            f"One signal has its channels in different orders, {given} and {wanted}. "
            "List them in one order in both models."
        )


def read_labels(labels: Labels, name: str, count: int) -> Any:
    if labels is None or (isinstance(labels, int | np.integer) and labels == count):
        return count
    names = list(labels) if isinstance(labels, Iterable) and not isinstance(labels, str) else [labels]
    if not all(isinstance(label, str) for label in names) or not len(names) == len(set(names)) == count:
        raise ModelError(f"{name} must be {count} different strings, one per signal; got {labels!r}.")
    if name != "states" and any("." in str(label) for label in names):
        raise ModelError(f"{name} cannot contain a dot, which python-control reserves; got {labels!r}.")
    return [label if isinstance(label, FittedLabel) else str(label) for label in names] or 0
