"""What a fit returns."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike
from scipy.special import ndtr

from systems import ModelError, NonlinearModel, PeriodicSystem
from systems._support import display, notebook
from systems._support.errors import warn
from systems._support.extras import require
from systems._support.linalg import Array, deviations, diagonal

from .._records.estimate import estimate
from .._records.fitted import Fitted
from .._records.forecast import forecast
from .._records.likelihood import loglikelihood
from .._records.results import Estimate, Forecast, Smoothed, half_width, whiteness_of
from .._records.smooth import smooth
from .._records.whiteness import Whiteness
from .data import Data

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Fitted):
    """A maximum-likelihood estimate of k parameters. It keeps a copy of its record.

    It may stand for the model in `estimate`, `smooth`, `loglikelihood` and `forecast`, and brings its start.

    Attributes
    ----------
    model : PeriodicSystem or NonlinearModel
    params, stderr, pvalues : (k,)
        The standard error is NaN for a parameter that is at a limit, or that the data do not determine.
    names : tuple of k strings
    cov : (k, k)
        The inverse of the observed information.
    loglik, aic, bic : float
        With a diffuse start, `loglik` is the diffuse log-likelihood. `aic` and `bic` then use the likelihood
        that is maximised over the diffuse states too, so that they rank models alike in any units.
    nobs : int
        The number of values observed.
    converged : bool
        Whether this is a strict local maximum, to about 0.001 standard errors.
    message : str
        How the search ended.
    """

    model: PeriodicSystem
    params: Array
    names: tuple[str, ...]
    cov: Array
    loglik: float
    nobs: int
    converged: bool
    message: str
    _data: Data | None = field(default=None, kw_only=True)
    _fitted: float = field(default=0.0, kw_only=True)  # parameters that shape one channel's autocorrelations
    _linearisation: str | None = field(default=None, kw_only=True)  # the `method`, for a nonlinear model

    @property
    def stderr(self) -> Array:
        """The standard errors (k,)."""
        return deviations(self.cov)

    @property
    def pvalues(self) -> Array:
        """Wald's two-sided p-values (k,), each that one parameter is zero."""
        return 2 * ndtr(-np.abs(self.params) / self.stderr)

    @property
    def aic(self) -> float:
        """Akaike's criterion, 2 k - 2 log L, for k parameters. Lower is better.

        log L is `loglik`, unless the start is diffuse. The diffuse states then count among the parameters,
        and L is maximised over them too, so that models rank alike in any units.
        """
        count, loglik = self._full_likelihood
        return 2 * count - 2 * loglik

    @property
    def bic(self) -> float:
        """Schwarz's criterion, k log(nobs) - 2 log L, with k and L as in `aic`. Lower is better."""
        count, loglik = self._full_likelihood
        return float(count * np.log(self.nobs) - 2 * loglik)

    @cached_property
    def _full_likelihood(self) -> tuple[int, float]:
        """The number of parameters and the log-likelihood, with the diffuse states among the parameters.

        The diffuse likelihood integrates over those states, so it carries their units, and cannot compare
        models that have different numbers of them. This one is maximised over them (the profile likelihood
        of Francke, Koopman and de Vos, "Likelihood functions for state space models with diffuse initial
        conditions", 2010).
        """
        (x0, P0), model = self._start(), self.model
        if isinstance(P0, str) and P0 == "diffuse":
            P0 = np.diag(np.full(model.nstates, np.inf))
        if not isinstance(P0, np.ndarray) or not (diffuse := np.isinf(diagonal(P0))).any():
            return len(self.params), self.loglik
        x0 = np.where(diffuse, self.smooth(covariances=False).x_smooth[0], 0.0 if x0 is None else x0)
        # Without measurement noise, a fitted first state would predict the first sample exactly, and the
        # likelihood would be infinite. So the diffuse states keep the share of one step's process noise by
        # which R falls short of it.
        W = (model.G @ model.Q @ model.G.mT).mean(axis=0) * np.outer(diffuse, diffuse)
        process, measurement = diagonal(model.C @ W @ model.C.mT), diagonal(model.R)
        share = 1 - (measurement[process > 0] / process[process > 0]).min(initial=1.0)
        start = {"x0": x0, "P0": np.where(np.isinf(P0), 0.0, P0) + share * W}
        return len(self.params) + int(diffuse.sum()), loglikelihood(model, **self._own() | start)

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """Lower and upper bounds, each (k,), that hold each parameter with probability `level`."""
        half = half_width(self.cov, level)
        return self.params - half, self.params + half

    def estimate(self, **options: Any) -> Estimate:
        """`estimate`, with its options, on the record and the start of the fit."""
        return estimate(self.model, **self._own() | options)

    def smooth(self, **options: Any) -> Smoothed:
        """`smooth`, with its options, on the record and the start of the fit."""
        return smooth(self.model, **self._own() | options)

    def forecast(self, steps: int, future_u: ArrayLike | None = None, **options: Any) -> Forecast:
        """`forecast` from the end of the fit's record. `future_u` (steps, r) holds the future regressors.

        A trend continues by itself. The options are those of `forecast`, such as `future_phase`.
        """
        own = self._own() | options
        ahead = self._future_inputs(own["z"], own["u"], future_u, steps)
        return forecast(self.model, **own, steps=steps, future_u=ahead)

    def whiteness(self, lags: int = 10) -> Whiteness:
        """Test whether the innovations are white, with the fitted coefficients off the degrees of freedom."""
        return whiteness_of(self.estimate(covariances=False), lags, self._fitted)

    def summary(self) -> str:
        """The sample, the scores, how the search ended, and each estimate with its interval and p-value."""
        lines = [
            f"{self._title()}: {len(self.params)} parameters, {self.nobs} observations",
            *self._details(),
            f"log-likelihood {self.loglik:.3f}, AIC {self.aic:.3f}, BIC {self.bic:.3f}",
            f"{'Converged' if self.converged else 'NOT CONVERGED'}. {self.message}",
        ]
        header = ["", "", "estimate", "std. error", "95% lower", "95% upper", "p-value"]
        columns = self.names, self._remarks(), self.params, self.stderr, *self.interval(), self.pvalues
        formats = ("", "", ".6g", ".3g", ".4g", ".4g", ".3f")
        rows = [list(map(format, row, formats)) for row in zip(*columns, strict=True)]
        widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
        table = [
            "  ".join(f"{cell:{side}{w}}" for cell, side, w in zip(row, "<<>>>>>", widths, strict=True) if w)
            for row in (header, *rows)
        ]
        report = notebook.Report("\n".join([*lines, "", *table]))
        facts = "<br>".join(map(notebook.text, lines[1:]))
        report.html = notebook.page(lines[0], f"<p>{facts}</p>", notebook.table(rows, header))
        return report

    def to_pandas(self, level: float | None = None) -> "DataFrame":
        """A row for each name, with "params" and "stderr"; `level` adds "lower", "upper" and "pvalue"."""
        columns = {"params": self.params, "stderr": self.stderr}
        if level is not None:
            columns |= dict(zip(("lower", "upper"), self.interval(level), strict=True), pvalue=self.pvalues)
        return require("pandas").DataFrame(columns, list(self.names))

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw each estimate with its 95% interval on `ax`, or on new axes, and return the axes."""
        ax, rows = display.axes(ax), -np.arange(len(self.params))
        ax.errorbar(self.params, rows, xerr=half_width(self.cov, 0.95), fmt="o", capsize=3)
        ax.set_yticks(rows, self.names, parse_math=False)
        ax.set(xlabel="estimate and 95% interval", ylim=(rows[-1] - 0.5, 0.5))
        return ax

    def __repr__(self) -> str:
        state = "" if self.converged else ", not converged"
        return f"<{self._title()}: {len(self.params)} parameters, log-likelihood {self.loglik:.3f}{state}>"

    def _repr_html_(self) -> str:
        return self.summary().html  # type: ignore[attr-defined]

    def _title(self) -> str:
        if isinstance(self.model, NonlinearModel):
            return f"Fit of a nonlinear model, by the {self._linearisation or 'extended'} filter"
        return f"Fit of period {self.model.period}"

    def _details(self) -> list[str]:
        """Lines for the summary."""
        return [] if self._data is None else [self._data.description()]

    def _remarks(self) -> list[str]:
        """A word beside each name in the summary."""
        return [""] * len(self.names)

    def _record(self) -> Data:
        if self._data is None:
            raise ModelError(
                "This fit was saved by a version that kept no record. Pass fit.model and the record to "
                "estimate, smooth or forecast, or fit again."
            )
        return self._data

    def _own(self) -> dict[str, Any]:
        data = self._record()
        method = {} if self._linearisation is None else {"method": self._linearisation}
        return {"z": data.table()} | data.arguments() | method

    def _method(self) -> str | None:
        return self._linearisation

    def _start(self) -> tuple[Array | None, Array | str | None]:
        return (None, None) if self._data is None else (self._data.x0, self._data.P0)

    def _warn(self) -> None:
        if not self.converged:
            warn(f"The fit did not converge. {self.message}")
