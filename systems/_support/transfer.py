"""State-space forms of transfer functions, in any units of gain and time."""

from typing import Any

import control
import numpy as np
from scipy.linalg import block_diag

from .linalg import Array


def as_state_space(system: Any) -> Any:
    """A `control.TransferFunction` as a `StateSpace` with the same response. Anything else is returned.

    `control.ss` has absolute tolerances: it drops small coefficients, and the imaginary parts of slow
    poles. Its states are kept wherever its response is right, since users state their noise in that basis.
    """
    if not isinstance(system, control.TransferFunction):
        return system
    usual = control.ss(system)
    if _has_response(usual, system):
        return usual
    exact = _observable_form(system)
    if exact.nstates and system.noutputs > 1:  # outputs that share poles have a copy each
        reduced = exact.minreal()
        if reduced.nstates < exact.nstates and _has_response(reduced, system):
            exact = reduced
    return control.ss(exact, inputs=system.input_labels, outputs=system.output_labels)


@np.errstate(all="ignore")
def _has_response(candidate: control.StateSpace, system: control.TransferFunction) -> bool:
    """Compare them off the axes, at the size of each pole, relative to each entry's largest value."""
    sizes = np.abs(np.concatenate([np.roots(den) for row in system.den for den in row]))
    points = np.unique(sizes[sizes > 0] if sizes.any() else 1.0) * (0.61 + 0.97j)
    wanted = np.array(
        [
            [np.polyval(num, points) / np.polyval(den, points) for num, den in zip(*row, strict=True)]
            for row in zip(system.num, system.den, strict=True)
        ]
    )
    A, B, C, D = candidate.A, candidate.B, candidate.C, candidate.D
    found = np.stack([C @ np.linalg.solve(s * np.eye(len(A)) - A, B) + D for s in points], axis=2)
    size = np.abs(wanted).max(axis=2, keepdims=True)
    return not ((np.abs(found - wanted) > 1e-6 * size) & (size > 0)).any()


def _observable_form(system: control.TransferFunction) -> control.StateSpace:
    """A companion block for each distinct denominator of each output, with states in that output's unit."""
    m, r = system.shape
    D, blocks = np.zeros((m, r)), []
    for i in range(m):
        numerators: dict[tuple[float, ...], Array] = {}
        for j, (num, den) in enumerate(zip(system.num[i], system.den[i], strict=True)):
            num, den = np.pad(num, (len(den) - len(num), 0)) / den[0], den / den[0]
            D[i, j] = num[0]
            if (rest := (num - num[0] * den)[1:]).any():
                numerators.setdefault(tuple(den[1:]), np.zeros((len(rest), r)))[:, j] = rest
        for coefficients, B in numerators.items():
            den, n = np.array(coefficients), len(coefficients)
            speed = (np.abs(den) ** (1 / np.arange(1, n + 1))).max() or 1.0  # about the fastest pole
            units = 2.0 ** (np.round(np.log2(speed)) * np.arange(n))
            A = np.eye(n, k=1) - np.outer(den, np.eye(n)[0])
            blocks.append(
                (A * units / units[:, None], B / units[:, None], np.outer(np.eye(m)[i], np.eye(n)[0]))
            )
    if not blocks:
        return control.ss([], [], [], D, system.dt)
    As, Bs, Cs = zip(*blocks, strict=True)
    return control.ss(block_diag(*As), np.vstack(Bs), np.hstack(Cs), D, system.dt)
