"""Plots of the states and the channels of a record."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from systems._support import display
from systems._support.linalg import Array, deviations

Choice = int | str | Sequence[int | str] | None


def states(
    ax: Axes | None,
    time: tuple[Any, str],
    x: Array,
    P: Array | None,
    labels: list[str],
    what: str,
    choice: Choice,
) -> Axes:
    """Each chosen state inside a band of two standard deviations. Returns the first axes."""
    spread = None if P is None else 2 * deviations(P)
    drawn = display.panels(ax, display.chosen(choice, labels, "states"), x, "states")
    for panel, own in drawn:
        names, band = [labels[i] for i in own], None if spread is None else spread[:, own]
        display.lines(panel, time[0], x[:, own], names, xlabel=time[1], ylabel=what, spread=band)
        if len(drawn) > 1:
            panel.set_ylabel(names[0], parse_math=False)
            panel.get_legend().remove()  # type: ignore[union-attr]
    return drawn[0][0]


def channels(
    ax: Axes | None,
    time: tuple[Any, str],
    mean: Array,
    spread: Array | None,
    labels: list[str],
    what: str,
    choice: Choice,
    readings: tuple[Any, Array] | None,
    **style: Any,
) -> Axes:
    """Each chosen channel inside its band, with the `readings` (times, values) unless the axes hold data."""
    scales = mean if readings is None else np.concatenate([readings[1], mean])
    drawn = display.panels(ax, display.chosen(choice, labels, "channels"), scales, "channels")
    for panel, own in drawn:
        names, used, first = [labels[i] for i in own], panel.has_data(), len(panel.lines)
        display.lines(
            panel,
            time[0],
            mean[:, own],
            [what] if len(own) == 1 else names,
            xlabel=panel.get_xlabel() or time[1],
            ylabel=panel.get_ylabel() or (names[0] if len(own) == 1 else what),
            spread=None if spread is None else spread[:, own],
        )
        if readings is not None and not used:
            for i, line in zip(own, panel.lines[first:], strict=True):
                color = "0.2" if len(own) == 1 else line.get_color()
                (dots,) = panel.plot(readings[0], readings[1][:, i], ".", color=color, markersize=3, **style)
                if len(own) == 1:
                    display.named(dots, labels[i])
            if len(own) <= 12:
                display.legend(panel)
        if panel is not drawn[0][0]:
            panel.get_legend().remove()  # type: ignore[union-attr]
    return drawn[0][0]
