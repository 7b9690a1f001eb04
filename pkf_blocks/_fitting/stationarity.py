"""Noticing that a series, fitted with a stationary model, does not look stationary."""

import numpy as np
from numpy.typing import NDArray
from scipy.fft import dct
from scipy.special import fdtrc

from systems._support.linalg import Array

_SLOWEST, _REFERENCE = 2, 12  # numbers of cosine terms
_SHARE, _PVALUE = 0.5, 0.002


def looks_nonstationary(d: Array, phase: NDArray[np.intp]) -> bool:
    """Whether the level or the seasonal pattern of some channel of d (T, m) moves across the whole record.

    d is the series less its least-squares mean by phase and its regression.
    """
    for channel in d.T:
        seen = np.flatnonzero(~np.isnan(channel))
        if len(seen) >= 2 * (_SLOWEST + _REFERENCE) and (
            _level_moves(np.interp(np.arange(seen[0], seen[-1] + 1), seen, channel[seen]))
            or _pattern_moves(channel[seen], seen, phase[seen])
        ):
            return True
    return False


def slow_share(y: Array, period: int) -> float:
    """The share of the two slowest cosines in the variance of y (T,) round its means by phase."""
    seen = np.flatnonzero(~np.isnan(y))
    phase = seen % period
    d = y[seen] - np.bincount(phase, y[seen])[phase] / np.bincount(phase)[phase]
    squares = dct(d, norm="ortho")[1:] ** 2
    return float(squares[:_SLOWEST].sum() / (squares.sum() or 1.0))


def _level_moves(d: Array) -> bool:
    """Whether the slowest cosines hold much of the variance, and far more than the next ones do.

    The spectrum of a stationary series is flat near frequency zero, so the ratio of the two mean squares has
    an F distribution (Müller and Watson, "Testing models of low-frequency variability", 2008).
    """
    squares = dct(d, norm="ortho")[1:] ** 2
    slowest, reference = squares[:_SLOWEST], squares[_SLOWEST : _SLOWEST + _REFERENCE]
    if slowest.sum() <= _SHARE * squares.sum():
        return False
    return bool(fdtrc(_SLOWEST, _REFERENCE, slowest.mean() / reference.mean()) < _PVALUE)


def _pattern_moves(d: Array, time: NDArray[np.intp], phase: NDArray[np.intp]) -> bool:
    """Whether a line in time for each phase explains much of what one line for all phases leaves."""
    counts = np.bincount(phase)
    phases = np.count_nonzero(counts)
    if phases < 2 or len(d) < 8 * phases:
        return False
    t, d = (values - np.bincount(phase, values)[phase] / counts[phase] for values in (time, d))
    d = d - t * (t @ d) / (t @ t)
    explained = (np.bincount(phase, t * d)[counts > 1] ** 2 / np.bincount(phase, t * t)[counts > 1]).sum()
    degrees = phases - 1, len(d) - 2 * phases
    ratio = explained / degrees[0] / ((d @ d - explained) / degrees[1])
    return bool(explained > _SHARE * (d @ d) and fdtrc(*degrees, ratio) < _PVALUE)
