"""The steady response to a sinusoid, with its sidebands."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.linalg import matrix_balance

from .._equations.cyclic import forced_solution
from .._equations.scaling import rescaled, state_scales
from .._model.system import PeriodicSystem
from .._support import arguments as read
from .._support import display
from .._support.arguments import check_model
from .._support.errors import MAX_ELEMENTS, ModelError, check_limit
from .._support.extras import require
from .._support.linalg import Array, Complex

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes

_BATCH = 2**21  # state values solved for at once


@dataclass(frozen=True, eq=False)
class FrequencyResponse:
    """What a sinusoid does to a model. For the input u[k] = u exp(i omega k dt)::

        z[k] = sum over h of response[:, h] u exp(i (omega + 2 pi h / (p dt)) k dt)

    Attributes
    ----------
    omega : (count,)
        The input's frequencies, in radians per unit time.
    response : (count, p, m, r) complex
        ``response[:, 0]`` is at the input's own frequency. Harmonics p apart are one and the same, so
        ``response[:, -1]`` is the first lower sideband.
    """

    omega: Array
    response: Complex
    _model: PeriodicSystem = field(repr=False)

    def _signed(self) -> NDArray[np.int_]:
        p = self._model.period
        return (np.arange(p) + (p - 1) // 2) % p - (p - 1) // 2

    def plot(self, ax: Axes | None = None, harmonics: Sequence[int] | None = None) -> Axes:
        """Draw the gain to each harmonic against the input's frequency, and return the axes.

        With several inputs or outputs the gain is the largest singular value.

        Parameters
        ----------
        ax : matplotlib axes, new ones by default
        harmonics : integers, negative for lower sidebands
            By default 0 and up to four of the strongest others.
        """
        if harmonics is None:
            peaks = np.where(np.isfinite(self.response), np.abs(self.response), 0).max(axis=(0, 2, 3))
            strongest = [h for h in np.argsort(-peaks) if h and peaks[h] > 1e-9 * peaks.max()]
            harmonics = [0, *sorted(self._signed()[strongest[:4]])]
        shown = [read.integer(h, "harmonics", None) for h in np.atleast_1d(np.asarray(harmonics, object))]
        blocks = self.response[:, np.mod(shown, self._model.period)]
        largest = np.linalg.svd(np.where(np.isfinite(blocks), blocks, 0), compute_uv=False)[..., 0]
        labels = [f"harmonic {h:+d}" if h else "same frequency" for h in shown]
        order, xlabel = np.argsort(self.omega), "input frequency (rad per unit time)"
        gains = np.where(np.isfinite(blocks).all(axis=(2, 3)), largest, np.nan)[order]
        ax = display.lines(ax, self.omega[order], gains, labels, xlabel=xlabel, ylabel="gain")
        ax.set(xscale="log" if self.omega.min() > 0 else "linear", yscale="log" if gains.any() else "linear")
        return ax

    def to_pandas(self) -> pandas.DataFrame:
        """A DataFrame with a row for each frequency and harmonic, and a column for each pair of signals."""
        pandas = require("pandas")
        index = pandas.MultiIndex.from_product([self.omega, self._signed()], names=["omega", "harmonic"])
        pairs = display.pairs(self._model.output_labels, self._model.input_labels)
        return pandas.DataFrame(self.response.reshape(len(index), len(pairs)), index=index, columns=pairs)


def frequency_response(model: PeriodicSystem, omega: ArrayLike) -> FrequencyResponse:
    """The amplitudes in z of `model` at omega + 2 pi h / (p dt), for an input at omega.

    Step k counts as time k dt, also on an uneven schedule. A channel is zero where it is not sampled.
    An unstable model has this motion too, but does not settle to it.

    Parameters
    ----------
    model : PeriodicSystem
    omega : (count,)
        In radians per unit time.

    Returns
    -------
    FrequencyResponse
    """
    C, D = check_model(model)._seen()[:2]
    speeds, (p, m, r), n = np.array(read.finite(omega, "omega"), ndmin=1), D.shape, model.nstates
    if speeds.ndim != 1 or not speeds.size:
        raise ModelError(f"omega must be a number or a list of numbers, but has shape {speeds.shape}.")
    if not m or not r:
        raise ModelError("model needs inputs and outputs to have a frequency response; give it B and C.")
    cure = "Ask for fewer frequencies at a time."
    check_limit("The number of amplitudes", len(speeds) * D.size, MAX_ELEMENTS // 2, cure)
    state = state_scales(model.A, model.B @ model.B.mT, C) if n else np.ones(0)
    A, B, C = rescaled(model.A, state, state), model.B / state[:, None], C * state
    # With its triangular parts upper, as in a chain of integrators, pivoting does not mix the states' sizes.
    order = matrix_balance(np.abs(A).max(axis=0), scale=False, separate=True)[1][1] if n else np.arange(0)
    A, B, C = A[:, order][:, :, order], B[:, order], C[:, :, order]
    response, batch = np.empty((len(speeds), p, m, r), complex), 1 + _BATCH // (p * max(n, m) * r)
    for start in range(0, len(speeds), batch):
        wave = np.exp(1j * np.arange(p + 1)[:, None] * model.dt * speeds[start : start + batch])
        with np.errstate(all="ignore"):
            x = forced_solution(A, B[:, :, None] * wave[:-1, None, :, None], wave[-1])
            z = (C @ x.reshape(p, n, wave.shape[1] * r)).reshape(p, m, -1, r) / wave[:-1, None, :, None]
            found = np.fft.fft(z + D[:, :, None], axis=0, norm="forward").transpose(2, 0, 1, 3)
        response[start : start + batch] = np.where(np.isfinite(found), found, np.inf)
    return FrequencyResponse(speeds, response, model)
