"""Matching signals by their labels, so that channels are never crossed in silence."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from .arguments import real
from .errors import ModelError

Labels = int | str | Sequence[str] | None


def by_label(data: Any, name: str, labels: list[str], others: list[str]) -> Any:
    """The columns that carry `labels`, or else all of them by position. `others` label the other signal."""
    data = data.to_frame() if data.ndim == 1 else data
    names = list(data.columns)
    found = [label for label in labels if label in names]
    by_position = f"or pass {name}.to_numpy() to take the columns by position."
    if found and len(found) < len(labels):
        absent = [label for label in labels if label not in found]
        raise ModelError(
            f"{name} has the columns {found} but not {absent}. Add or rename them (a column of NaN is a "
            f"channel that is all gaps), {by_position}"
        )
    if any(names.count(label) > 1 for label in found):
        raise ModelError(
            f"{name} has more than one column with the same label among {labels}. Keep one of each."
        )
    if labels and not found and (foreign := [label for label in others if label in names]):
        raise ModelError(
            f"{name} should carry {labels}, but has {foreign}, which belongs to the other of z and u. "
            f"Check the order of the arguments, {by_position}"
        )
    if found and names != labels:
        data = data.iloc[:, [names.index(label) for label in labels]]
    kinds = set(data.dtypes)
    if len(kinds) == 1 and isinstance(kind := kinds.pop(), np.dtype) and kind.kind in "fiub":
        return data.to_numpy()  # a view, so a long record is not copied
    values = np.empty(data.shape)
    for i, (label, column) in enumerate(data.items()):
        if column.dtype.kind in "fiub":
            values[:, i] = column.to_numpy(np.float64, na_value=np.nan)
        else:
            values[:, i] = real(column.to_numpy(), f"Column {label!r} of {name}")
    return values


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
    return [str(label) for label in names] or 0
