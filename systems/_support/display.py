"""What the plot() and to_pandas() methods of results share. A label is always shown as it was typed."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import matplotlib.dates as mdates
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from .dates.stamps import as_stamps
from .errors import ModelError
from .extras import require
from .labels import plain
from .linalg import Array

_CROWDED, _MOST_PANELS = 4, 16


def axes(ax: Axes | None) -> Axes:
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def escaped(text: str) -> str:
    """Text in which matplotlib finds no mathematics."""
    return text.replace("$", r"\$")


def named(artist: Any, label: str) -> None:
    """Label an artist for `legend`."""
    artist.set_label(escaped(label))
    artist.typed_label = label


def legend(ax: Axes, **options: Any) -> None:
    """A legend of all that has a label. matplotlib's own would leave out one that starts with "_"."""
    own = [line for line in ax.lines if hasattr(line, "typed_label")]
    handles = [handle for handle in ax.get_legend_handles_labels()[0] if handle not in own]
    handles = sorted(handles + own, key=lambda h: ax.lines.index(h) if h in ax.lines else len(ax.lines))
    drawn = ax.legend(handles, [str(i) for i in range(len(handles))], fontsize="small", **options)
    for text in drawn.get_texts():
        handle = handles[int(text.get_text())]
        label = getattr(handle, "typed_label", None)
        text.set(text=label or handle.get_label(), parse_math=label is None)


def time_axis(index: Any, times: Callable[[], Array]) -> tuple[Any, str]:
    """What to plot against, and its name: a record's dates or numbers, or without an index `times()`."""
    if index is None:
        return times(), "time"
    name = getattr(index, "name", None)
    name = name if isinstance(name, str) else "time"
    if getattr(index, "nlevels", 1) == 1:
        if index.dtype.kind in "iufM":
            return index, name
        if index.dtype.kind == "m":
            return np.asarray(index) / np.timedelta64(1, "s"), f"{name} (s)"
        with suppress(ModelError):
            if stamps := as_stamps(index, "The index"):
                return stamps.wall, name
    return np.arange(len(index)), "row"


def placed(ax: Axes, time: Any) -> Any:
    """`time` in the units of the axis. pandas counts periods along one that it drew, and fixes its limits."""
    freq = getattr(ax, "freq", None)
    if freq is not None and time.dtype.kind == "M":
        stamps = require("pandas").DatetimeIndex(time).tz_localize(None)
        time = np.asarray(ax.convert_xunits(stamps.to_numpy()), float)
    elif "Timedelta" in type(ticks := ax.xaxis.get_major_formatter()).__name__:
        time = time * (np.timedelta64(1, "s") / np.timedelta64(1, getattr(ticks, "unit", "ns")))  # type: ignore[call-overload]
    if len(time) and ax.has_data() and not ax.get_autoscalex_on() and freq is not None:
        ax.set_xlim(min(ax.get_xlim()[0], time.min()), max(ax.get_xlim()[1], time.max()))
    return time


def lines(
    ax: Axes | None,
    time: Any,
    values: Array,
    labels: Sequence[str],
    *,
    xlabel: str,
    ylabel: str,
    spread: Array | None = None,
    **style: Any,
) -> Axes:
    """One line per column, each inside a band of half-width `spread`.

    Where that is infinite the value means nothing, and the band fills the axes.
    """
    ax = axes(ax)
    time = placed(ax, time)
    if len(values) == 1:  # a line or band through one point would not show
        style["marker"] = "o"
    for i, label in enumerate(labels):
        unknown = np.zeros(len(values), bool) if spread is None else np.isinf(spread[:, i])
        value = np.where(unknown, np.nan, values[:, i])
        (line,) = ax.plot(time, value, **style)
        named(line, label)
        shade: dict[str, Any] = {"color": line.get_color(), "alpha": 0.2}
        if spread is not None:
            band, width = (ax.vlines, 8) if len(values) == 1 else (ax.fill_between, 0)
            band(time, value - spread[:, i], value + spread[:, i], linewidth=width, **shade)
        if unknown.any():
            unknown[1:] |= unknown[:-1].copy()  # up to the first value that is known
            ax.fill_between(time, 0, 1, unknown.tolist(), transform=ax.get_xaxis_transform(), lw=0, **shade)
    if isinstance(ticks := ax.xaxis.get_major_locator(), mdates.AutoDateLocator):
        ax.xaxis.set_major_formatter(mdates.ConciseDateFormatter(ticks, ticks.tz))
    ax.set_xlabel(xlabel, parse_math=False)
    ax.set_ylabel(ylabel, parse_math=False)
    if 0 < len(labels) <= 12:
        legend(ax)
    return ax


def chosen(choice: Any, labels: Sequence[str], name: str) -> list[int]:
    """The places of one or several labels or numbers; of all, for None."""
    if choice is None:
        return list(range(len(labels)))
    known = {plain(label): i for i, label in enumerate(labels)}
    places = []
    for item in [choice] if isinstance(choice, str) or not np.ndim(choice) else choice:
        if isinstance(item, str) and plain(item) in known:
            places.append(labels.index(item) if item in labels else known[plain(item)])
        elif isinstance(item, int | np.integer) and -len(labels) <= item < len(labels):
            places.append(int(item) % len(labels))
        else:
            raise ModelError(f"{name} must be among {list(labels)} or their numbers, not {item!r}.")
    if not places:
        raise ModelError(f"{name} is empty. Choose among {list(labels)}.")
    return places


def panels(ax: Axes | None, columns: list[int], values: Array, name: str) -> list[tuple[Axes, list[int]]]:
    """Axes, and the columns to draw on each. New axes are one to a column if together they would not show."""
    if ax is not None or len(columns) < 2:
        return [(axes(ax), columns)]
    low, high = (f.reduce(values[:, columns], initial=np.nan) for f in (np.fmin, np.fmax))
    spans = (high - low)[high > low]
    if len(columns) <= _CROWDED and not (len(spans) and np.nanmax(high) - np.nanmin(low) > 30 * spans.min()):
        return [(axes(None), columns)]
    shown, width = columns[:_MOST_PANELS], 1 + (len(columns) > _CROWDED)
    height = math.ceil(len(shown) / width)
    figure = plt.figure(figsize=(3 + 3.5 * width, max(4.8, 1.3 * height)), layout="constrained")
    made: list[Axes] = []
    for place in range(len(shown)):
        made.append(figure.add_subplot(height, width, place + 1, sharex=made[0] if made else None))
        made[-1].tick_params(labelbottom=place >= len(shown) - width)
        made[-1].xaxis.label.set_visible(place >= len(shown) - width)
        made[-1].xaxis.offsetText.set_visible(place >= len(shown) - width)
    if len(shown) < len(columns):
        figure.suptitle(f"The first {len(shown)} of {len(columns)}; choose others with {name}=")
    return [(panel, [column]) for panel, column in zip(made, shown, strict=True)]


def phase_names(model: Any) -> list[str] | None:
    """Such as "Jun" or "Mon 08", if the model's calendar has names."""
    return model.calendar.phase_names() if model.calendar and model.period > 1 else None


def name_phases(axis: Any, names: Sequence[str] | None) -> None:
    """Mark an axis that counts phases with their names, or else with whole numbers."""
    if names is None:
        axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        return
    step = {24: 4, 168: 24}.get(len(names), 1 if len(names) <= 12 else math.ceil(len(names) / 6))
    axis.set_ticks(range(0, len(names), step), names[::step])


def counted(
    ax: Axes | None,
    values: Array,
    labels: Sequence[str],
    ylabel: str,
    xlabel: str = "phase",
    names: Sequence[str] | None = None,
    **more: Any,
) -> Axes:
    """Lines against a count, such as the lag, or the phase with its `names`."""
    marker = "o" if len(values) <= 48 else None
    values = values.reshape(len(values), -1)
    ax = lines(
        ax, np.arange(len(values)), values, labels, xlabel=xlabel, ylabel=ylabel, marker=marker, **more
    )
    name_phases(ax.xaxis, names)
    return ax


def unit_circle(ax: Axes | None) -> Axes:
    """The complex plane, ready for multipliers."""
    ax, angle = axes(ax), np.linspace(0, 2 * np.pi, 361)
    ax.plot(np.cos(angle), np.sin(angle), color="0.6", linewidth=1)
    ax.set(xlabel="real part", ylabel="imaginary part")
    ax.set_aspect("equal", adjustable="datalim")
    return ax


def multipliers(
    ax: Axes | None, open_loop: NDArray[np.complex128], closed_loop: NDArray[np.complex128]
) -> Axes:
    """Multipliers and the unit circle. Those far outside are left to the legend, so the circle shows."""
    ax = unit_circle(ax)
    near = open_loop[np.abs(open_loop) <= 5]
    far = len(open_loop) - len(near)
    label = f"open loop ({far} not shown, up to {np.abs(open_loop).max():.3g})" if far else "open loop"
    ax.plot(near.real, near.imag, "x", label=label)
    ax.plot(closed_loop.real, closed_loop.imag, "o", fillstyle="none", label="closed loop")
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
