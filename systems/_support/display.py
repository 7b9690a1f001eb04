"""What the plot() and to_pandas() methods of results share."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from .extras import require
from .linalg import Array


def axes(ax: Any) -> Any:
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def lines(
    ax: Any,
    time: Any,
    values: Array,
    labels: Sequence[str],
    *,
    xlabel: str,
    ylabel: str,
    spread: Array | None = None,
    **style: Any,
) -> Any:
    """One line per column, each inside a band of half-width `spread`."""
    ax = axes(ax)
    if len(values) == 1:  # a line or band through one point would not show
        style["marker"] = "o"
    for i, label in enumerate(labels):
        (line,) = ax.plot(time, values[:, i], label=label, **style)
        if spread is not None:
            low, high = values[:, i] - spread[:, i], values[:, i] + spread[:, i]
            band, width = (ax.vlines, 8) if len(values) == 1 else (ax.fill_between, 0)
            band(time, low, high, color=line.get_color(), alpha=0.2, linewidth=width)
    ax.set(xlabel=xlabel, ylabel=ylabel)
    if 0 < len(labels) <= 12:
        ax.legend(fontsize="small")
    return ax


def counted(
    ax: Any, values: Array, labels: Sequence[str], ylabel: str, xlabel: str = "phase", **more: Any
) -> Any:
    """Lines against a count, such as the phase or the lag."""
    marker = "o" if len(values) <= 48 else None
    values = values.reshape(len(values), -1)
    ax = lines(
        ax, np.arange(len(values)), values, labels, xlabel=xlabel, ylabel=ylabel, marker=marker, **more
    )
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return ax


def multipliers(ax: Any, open_loop: NDArray[np.complex128], closed_loop: NDArray[np.complex128]) -> Any:
    """Multipliers and the unit circle. Those far outside are left to the legend, so the circle shows."""
    ax = axes(ax)
    angle = np.linspace(0, 2 * np.pi, 361)
    ax.plot(np.cos(angle), np.sin(angle), color="0.6", linewidth=1)
    near = open_loop[np.abs(open_loop) <= 5]
    far = len(open_loop) - len(near)
    label = "open loop" + f" ({far} not shown, up to {np.abs(open_loop).max():.3g})" * bool(far)
    ax.plot(near.real, near.imag, "x", label=label)
    ax.plot(closed_loop.real, closed_loop.imag, "o", fillstyle="none", label="closed loop")
    ax.set(xlabel="real part", ylabel="imaginary part")
    ax.set_aspect("equal", adjustable="datalim")
    ax.legend(fontsize="small", loc="upper right")
    return ax


def pairs(rows: Sequence[str], columns: Sequence[str]) -> list[str]:
    """Labels for the entries of a gain matrix."""
    return [f"{row} from {column}" for row in rows for column in columns]


def frame(index: Any = None, **groups: tuple[Array | None, Sequence[str]]) -> Any:
    """A DataFrame with columns (group, label). Groups without values are left out."""
    pandas = require("pandas")
    parts = {
        name: pandas.DataFrame(values.reshape(len(values), len(labels)), index=index, columns=list(labels))
        for name, (values, labels) in groups.items()
        if values is not None
    }
    return pandas.concat(parts, axis=1)
