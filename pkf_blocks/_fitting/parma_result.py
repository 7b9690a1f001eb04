"""What `fit_parma` returns."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.special import chdtrc

from systems import ModelError, PeriodicARMA
from systems._support import arguments as read
from systems._support import display
from systems._support.dates.seasons import Season
from systems._support.errors import MAX_ELEMENTS, check_limit, warn
from systems._support.labels import fitted_columns, fitted_to
from systems._support.linalg import Array, diagonal
from systems._support.tables import Table, following, read_table, record_phases

from .._records.results import half_width
from .closed import OpenPhases
from .data import elapsed, regression_inputs
from .fit_result import Fit
from .harmonics import Layout, Order
from .parma_search import ParmaLikelihood
from .progress import Progress
from .score import Parts
from .selection import Candidate, Choice
from .series import Regression, check_enough, standardised


@dataclass(frozen=True, eq=False, repr=False)
class ParmaFit(Fit):
    """A fitted periodic ARMA model. It has all that `Fit` has, and:

    Attributes
    ----------
    arma : PeriodicARMA
        The coefficients by phase. `model` is its state-space form.
    order : (ar, ma)
        As `fit_parma` takes it: each is a number of lags, or a tuple of the chosen ones.
    harmonics : dict
        Those of each part, as `fit_parma` takes them.
    beta : (r,), or (m, r) for several channels
        The coefficients of the regressors.
    slope : float, or (m,); None without a trend
        Per step.
    candidates : tuple of (order, harmonics, parameters, loglik, bic)
        The models that order="auto" tried, from the least BIC.
    """

    arma: PeriodicARMA
    _errors: Parts
    beta: Array | None = None
    slope: float | Array | None = None
    harmonics: dict[str, Choice] | None = None
    candidates: tuple[Candidate, ...] = ()
    _regressors: tuple[str, ...] = ()
    _order: Order | None = None  # None in a fit from before lags could be chosen

    @property
    def order(self) -> Order:
        """The AR and the MA order, or their chosen lags. Closed phases do not count as lags."""
        return self._order or (self.arma.ar.shape[1], self.arma.ma.shape[1])

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """Lower and upper bounds, each (k,), that hold each parameter with probability `level`.

        Those of a variance are symmetric in its logarithm, whose estimate is much nearer to normal.
        """
        low, high = super().interval(level)
        skewed = np.array([bool(re.fullmatch(r"variance\[\d+(, (\d+), \2)?\]", name)) for name in self.names])
        variance = self.params[skewed]
        ratio = np.exp(high[skewed] / variance - 1)
        low[skewed], high[skewed] = variance / ratio, variance * ratio
        return low, high

    def periodicity(self) -> dict[str, float]:
        """Likelihood-ratio p-values that the "coefficients", the "variance" and the "mean" are constant.

        Each test fits again with that part constant. A part that is already constant is tested against three
        harmonics, and one that the model lacks gets NaN. A small value says that the part varies.
        """
        data, p, have = self._record(), self.model.period, self._errors
        assert self.harmonics is not None and data.u is not None
        phase = data.phase
        if phase is None:
            phase = record_phases(data.table(), self.model.calendar).array(len(data.z), p)
        phases = self._open_phases()
        series = phases.select(Regression(data.z, data.u, phase, tuple(self.model.input_labels), False))
        p = len(phases.numbers)
        found = {}
        for name, keys in {
            "coefficients": ("ar", "ma"),
            "variance": ("variance",),
            "mean": ("mean",),
        }.items():
            fixed = {key: 0 for key in keys if getattr(have, key).size and p > 1}
            if not fixed:
                found[name] = float("nan")
                continue
            constant = all(self.harmonics[key] == 0 for key in fixed)
            other = self.harmonics | dict.fromkeys(fixed, min(3, p // 2) if constant else 0)
            loglik, size = self._refit(series, other, name)
            gain = loglik - self.loglik if constant else self.loglik - loglik
            found[name] = float(chdtrc(abs(size - len(self.params)), 2 * max(gain, 0.0)))
        return found

    def _open_phases(self) -> OpenPhases:
        p = self.model.period
        is_open = self.arma.variance.reshape(p, -1).any(axis=1, keepdims=True)
        return OpenPhases(np.where(is_open, np.nan, self.model.offset))

    def _refit(self, series: Regression, harmonics: dict[str, Choice], name: str) -> tuple[float, int]:
        """The log-likelihood and the number of parameters with other harmonics."""
        m, r = self.model.D.shape[1:]
        layout = Layout(
            len(self._open_phases().numbers), *self.order, self._errors.mean.size > 0, harmonics, m, r
        )
        check_enough(series, layout)
        problem = ParmaLikelihood(standardised(series, layout), layout)
        optimum = problem.search(2000, Progress(False), [""] * layout.size)
        if not (optimum.converged and self.converged):
            warn(f"A fit in the test of the {name} did not converge, so its p-value is only a rough guide.")
        return optimum.value + problem.series.offset, layout.size

    def plot(self, ax: Axes | None = None, kind: str | None = None) -> Axes:
        """Draw estimates by phase, in bands of 1.96 standard errors, on `ax` or new axes. Return the axes.

        `kind` is "coefficients", "variance" or "mean". The default is the first that the model has.
        """
        arma, errors, (p, m) = self.arma, self._errors, self.model.offset.shape
        channels = self.model.output_labels
        pairs = [f", {pair}" for pair in display.pairs(channels, channels)] if m > 1 else [""]
        labels = [
            f"{key}, lag {i + 1}{pair}"
            for key, count in (("ar", arma.ar.shape[1]), ("ma", arma.ma.shape[1]))
            for i in range(count)
            for pair in pairs
        ]
        kind = ("coefficients" if labels else "variance") if kind is None else kind
        if read.choice(kind, "kind", ("coefficients", "variance", "mean")) == "coefficients":
            values, spread = (
                np.c_[arma.ar.reshape(p, -1), arma.ma.reshape(p, -1)],
                np.c_[errors.ar, errors.ma],
            )
            fitted = np.flatnonzero((spread != 0).any(axis=0))  # a lag that was not chosen has no error
            values, spread, labels = values[:, fitted], spread[:, fitted], [labels[i] for i in fitted]
        else:
            values = arma.mean if kind == "mean" else diagonal(arma.variance.reshape(p, m, m))
            spread = values * errors.variance if kind == "variance" else errors.mean
            spread, labels = spread if spread.size else np.zeros((p, m)), channels if m > 1 else [kind]
        names, spread = display.phase_names(self.model), half_width(np.eye(1), 0.95) * spread
        for panel, own in display.panels(ax, list(range(len(labels))), values.reshape(p, -1), "ax")[::-1]:
            shown = values.reshape(p, -1)[:, own], [labels[i] for i in own]
            display.counted(panel, *shown, kind, names=names, spread=spread[:, own])
        return panel

    def _title(self) -> str:
        ar, ma = (list(lags) if isinstance(lags, tuple) else lags for lags in self.order)
        m = self.model.noutputs
        kind = f"PARMA({ar}, {ma})" if m == 1 else f"Vector PAR({ar})"
        return f"{kind} fit of period {self.arma.period}"

    def _details(self) -> list[str]:
        lines = super()._details()
        if self.harmonics is not None and self.model.period > 1:
            used = [(key, each) for key, each in self.harmonics.items() if getattr(self._errors, key).size]
            words = {None: "free by phase", 0: "constant", 1: "1 harmonic"}
            said = [
                f"{key} {words.get(each, f'{each} harmonics') if not isinstance(each, tuple) else list(each)}"
                for key, each in used
            ]
            lines.append(f"Parts: {'; '.join(said)}")
        if len(closed := np.flatnonzero(~np.isnan(self._open_phases().values[:, 0]))):
            names = display.phase_names(self.model) or range(self.model.period)
            lines.append(
                f"Constant, and left out of the fit and its lags: {', '.join(str(names[k]) for k in closed)}"
            )
        if self.candidates:
            lines.append(f"The least BIC of {len(self.candidates)} candidates")
        return lines

    def _remarks(self) -> list[str]:
        names = display.phase_names(self.model)
        phases = (re.match(r"(?:ar|ma|variance|mean)\[(\d+)", name) for name in self.names)
        return [names[int(phase[1])] if names and phase else "" for phase in phases]

    def _inputs(self, z: Any, u: Any) -> Any:
        if self.slope is None and not self._regressors:
            return u
        table, data = read_table(z, "z", self.model.output_labels), self._record()
        steps, own = len(table.values), data.table()
        X = self._regression(u, "u", table, steps)
        if self.slope is None:
            return X
        if self.model.calendar is None or table.stamps is None or own.stamps is None:
            shared = min(steps, len(data.z))
            start, known = read.real(table.values, "z")[:shared].ravel(), data.z[:shared].ravel()
            if len(start) == len(known) and (np.abs(start - known) > 0).sum() >= (start == known).sum():
                raise ModelError(
                    "The fit has a trend, and without dates it cannot tell when z starts. Give z from the "
                    "fit's first row on, or pass fit.model with the steps since then as the last column of u."
                )
        return np.column_stack([X, elapsed(table, steps, own, self.model.calendar)])

    def _future_inputs(self, z: Any, u: Any, future_u: Any, steps: int) -> Any:
        if self.slope is None and not self._regressors:
            return future_u
        table, steps = read_table(z, "z", self.model.output_labels), read.integer(steps, "steps")
        check_limit("The size of the forecast", steps * self.model.ninputs, MAX_ELEMENTS, "Lower steps.")
        ahead = Table(None)
        by_season = self.slope is not None and isinstance(self.model.calendar, Season)
        if future_u is not None or by_season:
            ahead = following(table, steps, self.model.calendar, {self.model.period})
        X = self._regression(future_u, "future_u", ahead, steps)
        if self.slope is None:
            return X
        since_last: Array = np.arange(1, steps + 1, dtype=np.float64)
        if by_season and ahead.stamps and ahead.stamps.dated:  # the trend goes on through closed days
            since_last = elapsed(ahead, steps, table[-1:], self.model.calendar)
        return np.column_stack([X, (u[-1, -1] if len(u) else -1.0) + since_last])

    def _regression(self, X: Any, name: str, rows: Table, steps: int) -> Array:
        """The regressors (steps, r) for some rows."""
        names = tuple(fitted_to(self._regressors, fitted_columns(self.model.input_labels)))
        return regression_inputs(X, name, rows, steps, names)
