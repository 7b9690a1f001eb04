"""What `fit_auto` returns."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from systems import ModelError
from systems._support import arguments as read
from systems._support import notebook
from systems._support.errors import MAX_ELEMENTS, check_limit, warn
from systems._support.extras import require
from systems._support.labels import fitted_to
from systems._support.linalg import Array, deviations, outer
from systems._support.tables import following, read_table, with_inputs

from ..._records.fitted import Forecaster
from ..._records.future import split_inputs
from ..._records.smooth import smooth
from ..data import Data, read_values, regression_inputs
from ..fit_result import Fit
from . import structural
from .autoregression import AutoregressionFit
from .box_cox import restored, transformed
from .outputs import AutoForecast, Components
from .selection import Selection
from .timeline import Places, Timeline, on_grid

if TYPE_CHECKING:
    from pandas import DataFrame


def one_channel(values: Array, name: str) -> Array:
    if values.shape[1] != 1:
        raise ModelError(
            f"{name} has {values.shape[1]} channels, and fit_auto takes one series. Select a column, and "
            "pass any that explain it as regressors."
        )
    return values[:, 0]


@dataclass(frozen=True, eq=False, repr=False)
class AutoFit(Forecaster[AutoForecast]):
    """A weighted set of models of one series. It keeps a copy of its record, and may stand for the model in
    `forecast`.

    Attributes
    ----------
    members : tuple of Fit
        Each describes the recent part of the transformed series: log y, or y^power / power.
    weights : (members,)
        They are positive, and sum to 1.
    period : number, or a tuple of them from the shortest
        In samples; 1 if there is none.
    transform : "log", a Box-Cox power, or None
    beta : (r,)
        The effect of each regressor on the transformed series.
    """

    _selection: Selection
    _timeline: Timeline
    _power: float
    _closed: Array  # by phase of the timeline's cycle: the value that y always has, or NaN
    _regressors: tuple[str, ...]
    _data: Data
    _reasons: tuple[str, str]  # for the periods, and for the transform

    @property
    def members(self) -> tuple[Fit, ...]:
        return self._selection.members

    @property
    def weights(self) -> Array:
        return self._selection.weights

    @property
    def period(self) -> float | tuple[float, ...]:
        periods = self._timeline.periods or (1,)
        return periods[0] if len(periods) == 1 else periods

    @property
    def transform(self) -> str | float | None:
        return None if self._power == 1 else self._power or "log"

    @property
    def beta(self) -> Array:
        return self._selection.structure.model.D[0, 0]

    def forecast(self, steps: int, future_u: ArrayLike | None = None) -> AutoForecast:
        """The forecast from the end of the record. `future_u` (steps, r) holds the future regressors."""
        return self._forecast(self._data.table(), self._data.u if self._regressors else None, steps, future_u)

    def _forecast(self, z: Any, u: Any, steps: int, future_u: Any) -> AutoForecast:
        table, steps = read_table(z, "z", self._labels()), read.integer(steps, "steps")
        check_limit("The length of the forecast", steps, MAX_ELEMENTS // 128, "Lower steps.")
        y, timeline = one_channel(read_values(table), "z"), self._timeline
        if future_u is None:
            u, future_u = split_inputs(u, u, len(y), steps)
        ahead = following(table, steps, timeline.calendar, {timeline.cycle})
        if future_u is not None and self._regressors and not np.isscalar(future_u):
            future_u = read_table(future_u, "future_u", self._regressors, every_number=True)
            ahead = with_inputs(table, ahead, future_u, timeline.calendar, {timeline.cycle}, False)
        X = regression_inputs(u, "u", table, len(y), self._regressors)
        future_X = regression_inputs(future_u, "future_u", ahead, steps, self._regressors)
        places = timeline.places(table, len(y), ahead)
        series = self._on_grid(y, X, places[: len(y)])
        # A step in a slot that the record has filled, as after a clock goes back, counts as the next.
        horizons = np.maximum(places[len(y) :] - len(series), 0)
        mean, variance, disagreement = self._combined(series, int(horizons.max(initial=0)) + 1)
        return AutoForecast(
            mean[horizons] + future_X @ self.beta,
            np.sqrt(variance + (disagreement**2).sum(axis=0))[horizons],
            self._power,
            0.0 if min(np.nanmin(y), np.nanmin(self._data.z)) >= 0 else -np.inf,
            self._closed[places[len(y) :] % timeline.cycle],
            ahead.index,
            Data.of(table, y[:, None]),
            max(*timeline.periods[:1], timeline.cycle, 1),
            partial(self._error_covariance, series, horizons),
        )

    def _labels(self) -> list[str]:
        return fitted_to(["y[0]"], self._data.names)

    def _on_grid(self, y: Array, X: Array, places: Places) -> Array:
        """The transformed series without its regression, and with gaps in the closed phases."""
        known = self._closed[places % len(self._closed)]
        if (differs := np.abs(y - known) > 0).any():
            row = int(differs.argmax())
            warn(
                f"z[{row}] is {y[row]:g}, in a phase where the fitted record was always {known[row]:g}. The "
                "forecast keeps that value. If the pattern has changed, fit again."
            )
        y = np.where(np.isnan(known), y, np.nan)
        if np.isnan(y).all():
            raise ModelError("z has no observation to forecast from. Give a longer record.")
        return on_grid(transformed(y, self._power, "z") - X @ self.beta, places, np.nan)

    def _combined(self, series: Array, steps: int) -> tuple[Array, Array, Array]:
        """The weighted mean of the members' forecasts, their mean variance, and their weighted deviations.

        Their variances are averaged geometrically, or one that grows too fast would swamp the others. The
        squares of the deviations, one row for each member, add to that variance.
        """
        first = structural.first_row(series, self._timeline.periods)
        found = [
            member.coefficients.predict(series, steps)
            if isinstance(member, AutoregressionFit)
            else structural.predict(member, series[first:], steps)
            for member in self.members
        ]
        means, variances = np.swapaxes(found, 0, 1)
        mean = self.weights @ means
        return mean, np.exp(self.weights @ np.log(variances)), np.sqrt(self.weights)[:, None] * (means - mean)

    def _error_covariance(self, series: Array, horizons: Places) -> Array:
        """That of the combined forecast at these horizons, with the members' mean correlation."""
        steps, first = int(horizons.max(initial=0)) + 1, structural.first_row(series, self._timeline.periods)
        check_limit("The square of the forecast's length", steps**2, MAX_ELEMENTS // 8, "Lower steps.")
        correlation = np.zeros((steps, steps))
        for weight, member in zip(self.weights, self.members, strict=True):
            if isinstance(member, AutoregressionFit):
                cov = member.coefficients.error_covariance(len(series), steps)
            else:
                cov = structural.error_covariance(member, series[first:], steps)
            correlation += weight * cov / outer(deviations(cov))
        _, variance, disagreement = self._combined(series, steps)
        cov = correlation * outer(np.sqrt(variance)) + disagreement.T @ disagreement
        return cov[np.ix_(horizons, horizons)]

    def components(self) -> Components:
        """The record as the sum of a trend, a season, the effect of the regressors and a remainder."""
        data, structure = self._data, self._selection.structure
        y, X, model = data.z[:, 0], data.u, structure.model
        assert X is not None
        places = self._timeline.places(data.table(), len(y))
        series = self._on_grid(y, X, places)
        x = smooth(structure, series, 0 if model.ninputs else None, covariances=False).x_smooth[places]
        waves = [label.startswith(("cos", "sin")) for label in model.state_labels]
        # The trend holds the mean effect of the regressors, so that it runs through the data.
        effect = X @ self.beta
        pattern, is_open = x @ (model.C[0, 0] * waves), np.isnan(self._closed)
        parts = np.cumsum([x[:, 0] + effect.mean(), pattern, effect - effect.mean()], axis=0)
        trend, seasonal, whole = np.maximum(
            restored(parts, self._power), 0.0 if np.nanmin(y) >= 0 else -np.inf
        )
        rows = places % len(is_open)
        seasonal, whole = (np.where(is_open[rows], part, self._closed[rows]) for part in (seasonal, whole))
        return Components(trend, seasonal - trend, y - whole, whole - seasonal, data)

    def summary(self) -> str:
        """What was chosen, and why."""
        selection, (source, reason), periods = self._selection, self._reasons, self._timeline.periods
        named = {1.0: "none", 0.5: "square root", 0.0: "logarithm"}.get(self._power, f"power {self._power:g}")
        lines = [
            f"Automatic fit, with {len(self.members)} of the {len(selection.candidates)} models tried",
            self._data.description(),
            f"Period: {' and '.join(f'{period:g}' for period in periods) or 'none'} ({source})",
            f"Transform: {named} ({reason})",
        ]
        if closed := int(np.count_nonzero(~np.isnan(self._closed))):
            lines.append(f"Always the same, and taken as known: {closed} of the {len(self._closed)} phases")
        if self._regressors:
            errors = selection.structure.stderr[-len(self.beta) :]
            effects = map("{} {:.4g} ± {:.2g}".format, self._regressors, self.beta, errors)
            lines.append(f"Effects on the transformed series: {', '.join(effects)}")
        lines += selection.reason.splitlines()
        rows = [
            (f"{weight:.2f}", "" if np.isnan(error) else f"{error:.2f}", description)
            for description, weight, error in selection.candidates
        ]
        header = ("weight", "error" if rows[0][1] else "", "model")
        table = ["  ".join(filter(None, (f"{a:>6}", b and f"{b:>5}", c))) for a, b, c in (header, *rows)]
        report = notebook.Report("\n".join([*lines, "", *table]))
        facts = "<br>".join(map(notebook.text, lines[1:]))
        report.html = notebook.page(lines[0], f"<p>{facts}</p>", notebook.table(rows, header))
        return report

    def to_pandas(self) -> "DataFrame":
        """A row for each model that was tried, with its "weight" and its relative "error" as in `summary`."""
        return require("pandas").DataFrame(self._selection.candidates).set_index("description")

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the `components`, and return the first axes."""
        return self.components().plot(ax)

    def __repr__(self) -> str:
        return f"<AutoFit of period {self.period}: {len(self.members)} members, transform {self.transform}>"

    def _repr_html_(self) -> str:
        return self.summary().html  # type: ignore[attr-defined]
