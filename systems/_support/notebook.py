"""How models and results show in a notebook. All text is escaped, and so is read as neither HTML nor TeX."""

import html
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from .linalg import Array

_ENDS, _COLUMNS = 6, 12  # of a large table, the rows shown at each end and the columns


def text(value: object) -> str:
    # MathJax does not look for a closing dollar sign across elements.
    return html.escape(str(value)).replace("$", "<span>$</span>")


def _row(cells: Iterable[object], tag: str = "td") -> str:
    shown = (f"{cell:.6g}" if isinstance(cell, float) else cell for cell in cells)
    return "<tr>" + "".join(f"<{tag}>{text(cell)}</{tag}>" for cell in shown) + "</tr>"


def table(rows: Iterable[Iterable[object]], header: Iterable[object] = ()) -> str:
    return f"<table><thead>{_row(header, 'th')}</thead><tbody>{''.join(map(_row, rows))}</tbody></table>"


def page(title: str, *parts: str) -> str:
    return f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{text(title)}</b></p>{"".join(parts)}</div>'


def excerpt(index: Any, labels: Sequence[str], columns: Sequence[Array]) -> str:
    """A table of named columns, without its middle rows and its last columns if it is large."""
    count, more = len(index), ["…"] * (len(labels) > _COLUMNS)
    shown = range(count) if count <= 4 * _ENDS else [*range(_ENDS), None, *range(count - _ENDS, count)]
    rows = [
        ["…"] if k is None else [stamp(index[k]), *(column[k] for column in columns[:_COLUMNS]), *more]
        for k in shown
    ]
    return table(rows, ["", *labels[:_COLUMNS], *more])


def stamp(label: object) -> str:
    """A row's label, without the zeros that a date ends in."""
    if isinstance(label, tuple):
        return f"({', '.join(map(stamp, label))})"
    if isinstance(label, np.datetime64):
        return str(np.datetime_as_string(label, "auto")).replace("T", " ")
    return str(label).removesuffix(" 00:00:00")


def groups(title: str, index: Any, **named: tuple[Array | None, Sequence[str]]) -> str:
    """A result, from the arguments of `display.frame`."""
    parts = [(name, values, labels) for name, (values, labels) in named.items() if values is not None]
    names = [f"{name} {label}" if len(labels) > 1 else name for name, _, labels in parts for label in labels]
    columns = [column for _, values, _ in parts for column in values.T]
    return page(title, excerpt(range(len(parts[0][1])) if index is None else index, names, columns))


def model(system: Any) -> str:
    """A PeriodicSystem: its signals, and each matrix that is not zero, in phase 0."""
    x, u, z = system.state_labels, system.input_labels, system.output_labels
    w = x if system.Q.shape[1] == len(x) else [f"w[{i}]" for i in range(system.Q.shape[1])]
    axes = {"A": (x, x), "B": (x, u), "C": (z, x), "D": (z, u), "G": (x, w), "Q": (w, w), "R": (z, z)}
    parts = []
    for key, (rows, columns) in (axes | {"N": (w, z), "offset": (z, [""]), "sampled": (z, [""])}).items():
        M = getattr(system, key).reshape(system.period, len(rows), len(columns))
        usual = np.eye(len(x)) if key == "G" and w is x else key == "sampled"
        if (usual != M).any():
            note = " (varies; phase 0)" if (M[0] != M).any() else ""
            opened = " open" if M[0].size <= 36 else ""
            body = excerpt(rows, columns, list(M[0].T))
            parts.append(f"<details{opened}><summary>{key}{note}</summary>{body}</details>")
    return page(repr(system)[1:-1], *parts)


class Report(str):
    """Text that a notebook shows as tables, and a prompt without quotes."""

    html = ""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self.html
