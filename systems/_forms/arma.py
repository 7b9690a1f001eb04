"""Periodic ARMA models, and their state-space form."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag, solve_triangular

from .._design.stability import is_stable, stationary_covariance
from .._equations.companion import companion, staggered
from .._equations.lags import lagged
from .._model.arguments import read_intervals
from .._model.system import PeriodicSystem
from .._support import arguments as read
from .._support.dates.calendars import Calendar, CalendarLike, read_calendar
from .._support.errors import MAX_ELEMENTS, ModelError, check_limit, check_size
from .._support.linalg import Array, factor, following, frozen, symmetric
from .constant import check_dense_order

_MAX_LAG = 10**11  # the rounding of a coefficient grows with the lag, and would leave under five digits


class PeriodicARMA:
    """A periodic ARMA model. With d = y - mean, and s the phase of k::

        d[k] = sum_i ar[s, i] d[k-1-i] + e[k] + sum_j ma[s, j] e[k-1-j] + sum_j exog[s, j] u[k-j]

    Parameters
    ----------
    ar, ma : (p, order) for one channel, (p, order, m, m) for several
        A first axis of length 1 is constant. None is order 0.
    variance : scalar or (p,); for several channels (m, m) or (p, m, m)
        Of e[k].
    mean : scalar or (p,); for several channels (m,) or (p, m)
    exog : (p, lags) for one channel and one input, (p, lags, r) for r inputs, else (p, lags, m, r)
    calendar, intervals : optional
        As for `PeriodicSystem`; `from_arma` passes them on.

    Attributes
    ----------
    period : int
    ar, ma, variance, mean, exog : read-only arrays with the phase first; exog is None without inputs
    calendar, intervals : None unless given
    """

    def __init__(
        self,
        ar: ArrayLike | None,
        ma: ArrayLike | None = None,
        variance: ArrayLike = 1.0,
        mean: ArrayLike = 0.0,
        exog: ArrayLike | None = None,
        calendar: CalendarLike = None,
        intervals: ArrayLike | None = None,
    ) -> None:
        given = {"ar": ar, "ma": ma, "exog": exog}
        terms = {key: read.finite([] if value is None else value, key) for key, value in given.items()}
        sizes = [array.shape[2] for array in terms.values() if array.ndim == 4]
        m = sizes[0] if sizes else read.square(variance, "variance").shape[1]
        arrays = {key: _read_lags(array, key, m) for key, array in terms.items()}
        arrays |= {
            "variance": read.covariances(variance, "variance", m),
            "mean": read.per_channel(mean, "mean", m),
        }
        if intervals is not None:
            arrays["intervals"] = read_intervals(intervals)
        period = read.common_period(arrays)
        self._calendar = read_calendar(calendar, period)
        period = self._calendar.period if self._calendar else period
        check_size(period, max(array[0].size for array in arrays.values()))
        self._full = {key: frozen(read.repeated(array, period)) for key, array in arrays.items()}

    @property
    def period(self) -> int:
        """The number of phases."""
        return len(self._full["ar"])

    @property
    def calendar(self) -> Calendar | None:
        """What ties the phases to dates, if anything does."""
        return self._calendar

    @property
    def intervals(self) -> Array | None:
        """The time from sample k to sample k + 1, if it was given."""
        return self._full.get("intervals")

    def _shown(self, key: str, axes: int) -> Array:
        """One channel has no channel axes."""
        array = self._full[key]
        return array.reshape(array.shape[:-axes]) if array.shape[-axes:] == (1,) * axes else array

    ar = property(lambda self: self._shown("ar", 2), doc="Autoregressive coefficients.")
    ma = property(lambda self: self._shown("ma", 2), doc="Moving-average coefficients.")
    variance = property(lambda self: self._shown("variance", 2), doc="Variance of e[k] by phase.")
    mean = property(lambda self: self._shown("mean", 1), doc="Mean of y[k] by phase, with no input.")

    @property
    def exog(self) -> Array | None:
        """Input coefficients, from lag 0."""
        exog = self._shown("exog", 2)
        return None if not exog.size else exog[:, :, 0] if exog.shape[2:3] == (1,) else exog

    @property
    def is_stationary(self) -> bool:
        """Whether the autoregression is stable over a whole period. Single coefficients may exceed 1."""
        return is_stable(from_arma(self))

    def __repr__(self) -> str:
        ar, ma = self._full["ar"], self._full["ma"]
        return f"<PeriodicARMA({ar.shape[1]}, {ma.shape[1]}): period {self.period}, {ar.shape[2]} channel(s)>"

    def __reduce__(self) -> tuple[Any, ...]:
        arrays = (self._full[key] for key in ("ar", "ma", "variance", "mean", "exog"))
        return PeriodicARMA, (*arrays, self.calendar, self.intervals)

    def autocovariance(self, lags: int | ArrayLike) -> Array:
        """Exact ``out[s, h] = E[d[k] d[k-h]']`` for k in phase s, with no input.

        `lags` is the largest lag, giving h = 0, ..., lags, or a sequence of lags. The shape is
        (p, count) for one channel and (p, count, m, m) for several.
        """
        wanted = [read.integer(lag, "lags") for lag in np.atleast_1d(np.asarray(lags, object))]
        count, model = len(wanted) if np.ndim(lags) else wanted[0] + 1, from_arma(self)
        p, m = self.period, model.noutputs
        check_limit("The number of autocovariances", p * count * m * m, MAX_ELEMENTS, "Lower lags.")
        check_limit("The lag", max(wanted, default=0), _MAX_LAG, "Lower lags.")
        cross = stationary_covariance(model)[:, :, :m]  # E[x[k] d[k-h]'], and d is the top of x
        rising = sorted(wanted) if np.ndim(lags) else range(count)
        places, out = np.argsort(wanted) if np.ndim(lags) else rising, np.empty((p, count, m, m))
        for place, each in zip(
            places, lagged(model.A, model.G @ factor(model.Q), cross, rising), strict=True
        ):
            out[:, place] = each[:, :m]
        return out[:, :, 0, 0] if m == 1 else out

    def to_varma(self) -> PeriodicARMA:
        """The period-1 model of the vector (y[0], ..., y[p-1]) of each period, with m p channels.

        Its noise is the error in predicting a whole period from the earlier ones.
        """
        p, m, r = self.period, *self._full["exog"].shape[2:]
        check_dense_order("VARMA", p * max(m, r))
        one = np.broadcast_to(np.eye(m), (p, 1, m, m))
        left = _lift_lags(np.concatenate([one, -self._full["ar"]], axis=1))
        right = _lift_lags(np.concatenate([one, self._full["ma"]], axis=1))
        undo, unmix = (solve_triangular(M[0], np.eye(p * m), lower=True) for M in (left, right))
        mix = undo @ right[0]
        return PeriodicARMA(
            ar=-(undo @ left[1:])[None],
            ma=(undo @ right[1:] @ unmix @ left[0])[None],
            variance=symmetric(mix @ block_diag(*self._full["variance"]) @ mix.T),
            mean=self._full["mean"].reshape(1, p * m),
            exog=(undo @ _lift_lags(self._full["exog"]))[None] if r else None,
        )


def _read_lags(array: Array, name: str, m: int) -> Array:
    """Coefficients as (1 or p, lags, m, columns)."""
    given, inputs = array.shape, name == "exog"
    if not array.size:
        return np.zeros((len(array) if array.ndim > 1 else 1, 0, m, 0 if inputs else m))
    if m == 1 and (array.ndim in (0, 2) or given == (1,)):
        array = np.atleast_2d(array)[:, :, None, None]
    elif m == 1 and array.ndim == 3 and inputs:
        array = array[:, :, None, :]
    if array.ndim != 4 or array.shape[2] != m or not (inputs or array.shape[3] == m):
        raise ModelError(
            f"{name} has shape {given}. Give (p, order) for one channel, as [[a1, a2]] for two lags or "
            f"[[a], [b]] for two phases, or (p, order, m, {'r' if inputs else 'm'}) for m channels."
        )
    return array


def _lift_lags(coefficients: Array) -> Array:
    """A periodic polynomial in the lag of one step, as a constant one in the lag of one period."""
    p, count, rows, cols = coefficients.shape
    out = np.zeros((-(-(count - 1) // p) + 1, p, rows, p, cols))
    phase = np.arange(p)
    for lag in range(count):
        out[-((phase - lag) // p), phase, :, (phase - lag) % p] = coefficients[:, lag]
    return out.reshape(len(out), p * rows, p * cols)


def from_arma(arma: PeriodicARMA) -> PeriodicSystem:
    """The state-space model of `arma`, with R = 0, offset = mean and w[k] = e[k+1].

    It has m max(AR order, MA order + 1, largest input lag) states. The first m are y - mean - D u.

    Parameters
    ----------
    arma : PeriodicARMA

    Returns
    -------
    PeriodicSystem
    """
    if not isinstance(arma, PeriodicARMA):
        raise ModelError(f"arma must be a PeriodicARMA, not a {type(arma).__name__}.")
    ar, ma, variance, mean, exog = (arma._full[key] for key in ("ar", "ma", "variance", "mean", "exog"))
    p, order, m, _ = ar.shape
    blocks = max(order, ma.shape[1] + 1, exog.shape[1] - 1)
    check_size(p, (blocks * m) ** 2)
    A, G = companion(ar, ma, blocks)
    D = exog[:, 0] if exog.size else np.zeros((p, m, 0))
    B = staggered(exog[:, 1:], blocks) + A[:, :, :m] @ D
    timing: dict[str, Any] = {"dt": 1, "calendar": arma.calendar, "intervals": arma.intervals}
    return PeriodicSystem(A, B, np.eye(m, blocks * m), D, G=G, Q=following(variance), offset=mean, **timing)
