"""What a fit returns."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from systems import PeriodicARMA, PeriodicSystem
from systems._support import arguments as read
from systems._support import display as _display
from systems._support.extras import require
from systems._support.linalg import Array, deviations

from .score import Parts

_Z95 = 1.959963984540054


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A maximum-likelihood estimate of k parameters.

    Attributes
    ----------
    model : PeriodicSystem
    params, stderr : (k,)
        The standard error is NaN for a parameter that is at a limit, or that the data do not determine.
    names : tuple of k strings
    cov : (k, k)
        The inverse of the observed information.
    loglik, aic, bic : float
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

    @property
    def stderr(self) -> Array:
        """The standard errors (k,)."""
        return deviations(self.cov)

    @property
    def aic(self) -> float:
        """Akaike's criterion, 2 k - 2 loglik. Lower is better."""
        return 2 * len(self.params) - 2 * self.loglik

    @property
    def bic(self) -> float:
        """Schwarz's criterion, k log(nobs) - 2 loglik. Lower is better."""
        return float(len(self.params) * np.log(self.nobs) - 2 * self.loglik)

    def _title(self) -> str:
        return f"Fit of period {self.model.period}"

    def __repr__(self) -> str:
        state = "" if self.converged else ", not converged"
        return f"<{self._title()}: {len(self.params)} parameters, log-likelihood {self.loglik:.3f}{state}>"

    def summary(self) -> str:
        """The scores, how the search ended, and a table of estimates with their standard errors."""
        width = max(map(len, self.names))
        rows = zip(self.names, self.params, self.stderr, strict=True)
        return "\n".join(
            [
                f"{self._title()}: {len(self.params)} parameters, {self.nobs} observations",
                f"log-likelihood {self.loglik:.3f}, AIC {self.aic:.3f}, BIC {self.bic:.3f}",
                f"{'Converged' if self.converged else 'NOT CONVERGED'}. {self.message}",
                "",
                f"{'':{width}}  {'estimate':>12}  {'std. error':>10}",
                *(f"{name:{width}}  {value:12.6g}  {error:10.3g}" for name, value, error in rows),
            ]
        )

    def to_pandas(self) -> Any:
        """A DataFrame with a row for each name, and the columns "params" and "stderr"."""
        return require("pandas").DataFrame({"params": self.params, "stderr": self.stderr}, list(self.names))

    def plot(self, ax: Any = None) -> Any:
        """Draw each estimate with its 95% interval on `ax`, or on new axes, and return the axes."""
        ax, rows = _display.axes(ax), -np.arange(len(self.params))
        ax.errorbar(self.params, rows, xerr=_Z95 * self.stderr, fmt="o", capsize=3)
        ax.set_yticks(rows, self.names)
        ax.set(xlabel="estimate and 95% interval", ylim=(rows[-1] - 0.5, 0.5))
        return ax

    def _warn(self) -> None:
        """Called by a public function, so that the warning points at its caller."""
        if not self.converged:
            warnings.warn(f"The fit did not converge. {self.message}", stacklevel=3)


@dataclass(frozen=True, eq=False, repr=False)
class ParmaFit(Fit):
    """A fitted periodic ARMA model. It has all that `Fit` has, and:

    Attributes
    ----------
    arma : PeriodicARMA
        The coefficients by phase. `model` is its state-space form.
    """

    arma: PeriodicARMA
    _errors: Parts

    def _title(self) -> str:
        return f"PARMA({self.arma.ar.shape[1]}, {self.arma.ma.shape[1]}) fit of period {self.arma.period}"

    def plot(self, ax: Any = None, kind: str | None = None) -> Any:
        """Draw estimates by phase, in their 95% bands, on `ax` or on new axes, and return the axes.

        `kind` is "coefficients", "variance" or "mean". The default is the first that the model has.
        """
        arma, errors = self.arma, self._errors
        lags = [f"{key}, lag {i + 1}" for key in ("ar", "ma") for i in range(getattr(arma, key).shape[1])]
        if kind is None:
            kind = "coefficients" if lags else "variance"
        values, spread, labels = {
            "coefficients": (np.c_[arma.ar, arma.ma], np.c_[errors.ar, errors.ma], lags),
            "variance": (arma.variance, arma.variance[:, None] * errors.variance, ["variance"]),
            "mean": (arma.mean, errors.mean.sum(axis=1, keepdims=True), ["mean"]),
        }[read.choice(kind, "kind", ("coefficients", "variance", "mean"))]
        return _display.counted(ax, values, labels, kind, spread=_Z95 * spread)
