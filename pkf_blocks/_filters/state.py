"""Named views of a filter's flat state vector. Outside the kernels, only this file knows its layout."""

from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from systems import ModelError
from systems._support.linalg import Array, deviations, diagonal, factor, outer

from .._core.fields import Damaged, Fields
from .._core.states import counts, foreign_state
from .._kernels import deferred, layout
from .diffuse import DiffusePart, with_diffuse
from .start import Prior

FOREVER = 2.0**53  # as `sqrt_steps_left`: the filter never leaves the square-root form

Sizes = tuple[int, int, int]  # states, channels and inputs


def _entries(vector: Array) -> Any:
    """The same memory, from which one number is read in half the time. One from Dask may be unaligned."""
    return vector.data if vector.flags.aligned else vector


def _slot(index: int, kind: type) -> Any:
    """A property for one entry of the head with which the vector begins."""

    def write(state: Any, value: float) -> None:
        state.vector[index] = value

    return property(lambda state: kind(state.entries[index]), write)


def _covariance_slot(index: int, kind: type) -> Any:
    """A property for one entry of the head of the exact filter's covariance."""

    def write(state: Any, value: float) -> None:
        state.vector[state.setup.covariance_at + index] = value

    return property(lambda state: kind(state.entries[state.setup.covariance_at + index]), write)


def pack_samples(z: Array, u: Array) -> Array:
    """Rows of (z, 1 where it is present, u), since a state vector may hold no NaN."""
    present = np.isfinite(z)
    return np.concatenate((np.where(present, z, 0.0), present, u), axis=1)


def unpack_samples(rows: Array, m: int) -> tuple[Array, Array]:
    """Copies of the z and u in rows from `pack_samples`."""
    return np.where(rows[:, m : 2 * m], rows[:, :m], np.nan), rows[:, 2 * m :].copy()


class FilterState:
    """The part with which every recursive filter's state begins: phase, mean and last sample.

    It copies nothing, so a write to it changes `vector`.
    """

    phase = _slot(layout.PHASE, int)
    steady = _slot(layout.STEADY, bool)  # the steady gains are in use
    started = _slot(layout.STARTED, bool)  # a sample has been taken
    corrected = _slot(layout.CORRECTED, bool)  # between `correct` and `predict`
    has_override = _slot(layout.HAS_OVERRIDE, bool)  # the pending sample cannot be taken again as it came
    loglik = _slot(layout.LOGLIK, float)

    def __init__(self, vector: Array, sizes: Sizes) -> None:
        self.vector, self.sizes = vector, sizes
        self.entries = _entries(vector)

    @classmethod
    def width(cls, sizes: Sizes) -> int:
        return layout.width(layout.mean_state, *sizes)

    @cached_property
    def mean(self) -> layout.MeanState:
        return layout.mean_state(self.vector, *self.sizes)

    def copy(self) -> Self:
        return type(self)(self.vector.copy(), self.sizes)

    def check(self, period: int) -> None:
        """Refuse flags that no filter could have set."""
        head = self.mean.head
        flags = head[[layout.STEADY, layout.STARTED, layout.HAS_OVERRIDE]]
        if not (
            counts(head[layout.PHASE], period - 1) and counts(head[layout.CORRECTED], 2) and counts(flags, 1)
        ):
            raise foreign_state()

    # The last sample.

    def estimate(self) -> Array:
        """x[k|k] once a kernel has corrected, and else x[k|k-1], as a view."""
        return self.mean.filtered if self.entries[layout.CORRECTED] else self.mean.x

    def innovation(self) -> Array:
        return np.where(self.mean.status == layout.ABSENT, np.nan, self.mean.e)

    def rejected(self) -> NDArray[np.bool_]:
        return self.mean.status == layout.REJECTED

    @property
    def has_input(self) -> bool:
        """Whether `correct` was given u, which `predict` may then use."""
        return bool(self.entries[layout.CORRECTED] == 2)

    def pending(self) -> tuple[Array, Array]:
        """Copies of the z and u that `correct` was given, each as one row."""
        return unpack_samples(self.mean.pending[None], self.sizes[1])

    def set_pending(self, z: Array, u: Array, has_input: bool) -> None:
        """Go between the halves of a step, with these rows of z and u."""
        self.vector[layout.CORRECTED], self.mean.pending[:] = 2 if has_input else 1, pack_samples(z, u)

    def without_sample(self) -> Self:
        """A copy as it was before `correct`."""
        before = self.copy()
        before.corrected = before.has_override = False
        before.mean.pending[:] = before.mean.filtered[:] = 0.0
        return before

    # Saved files. The names of the fields belong to the file format, and never change.

    def to_fields(self) -> dict[str, Any]:
        """What a state between two steps means."""
        return {
            "phase": self.phase,
            "started": self.started,
            "x": self.mean.x,
            "innovation": self.innovation(),
        }

    def from_fields(self, fields: Fields, period: int) -> None:
        """The inverse of `to_fields`, on a state that starts as the filter's first."""
        mean, e = self.mean, fields.array("innovation", self.sizes[1])
        self.phase, self.started = fields.count("phase", period - 1), fields.of("started", bool)
        fields.fill({"x": mean.x})
        mean.e[:] = np.where(np.isnan(e), 0.0, e)
        mean.status[:] = np.where(np.isnan(e), layout.ABSENT, layout.USED)


class Setup(NamedTuple):
    """What is the same for all the states of one exact filter."""

    sizes: Sizes
    cross: bool  # whether the model has a cross covariance N
    prior: Prior
    always_sqrt: bool
    steady_P: tuple[Array, Array] | None  # P[k|k-1] and P[k|k] by phase, if the steady gains may be used
    # Where each part of the vector begins, and where it ends.
    covariance_at: int
    correction_at: int
    deferred_at: int
    factors_at: int
    width: int

    @classmethod
    def of(
        cls, sizes: Sizes, cross: bool, prior: Prior, always_sqrt: bool, steady_P: tuple[Array, Array] | None
    ) -> "Setup":
        n, m, _ = sizes
        covariance_at = FilterState.width(sizes)
        correction_at = layout.width(layout.covariance_state, covariance_at, n)
        deferred_at = layout.width(layout.correction_row, correction_at, n, m)
        factors_at = layout.width(deferred.deferred_state, deferred_at, n)
        width = layout.width(layout.factor_state, factors_at, n, 2 * n if cross else n)
        return cls(
            sizes,
            cross,
            prior,
            always_sqrt,
            steady_P,
            covariance_at,
            correction_at,
            deferred_at,
            factors_at,
            width,
        )


class ExactState(FilterState):
    """The state of the exact filter.

    Its covariance is kept in one of four forms:

    =========== ======================================= ==================================================
    Form        What is stored                          It moves on
    =========== ======================================= ==================================================
    diffuse     F and Z: P = F' F + infinity Z' metric Z  to square root, once the samples leave no row of Z
    square root F, with P = F' F                        to covariance, once `sqrt_steps_left` is 0
    covariance  P                                       to steady, once P is within round-off of its limit
    steady      nothing: P is the design's              to covariance, at a gap, a rejected value, a change
                                                        of phase, or a sample with its own matrices
    =========== ======================================= ==================================================

    The kernels make those moves. `set_prior` starts again in one of the first three forms.

    In any form, a step goes through these stages:

    ============== =================== ============== ==================================================
    From           By                  To             Notes
    ============== =================== ============== ==================================================
    not `started`  `enter`             not `started`  A named P0 follows the phase, unless P was assigned
    between steps  a whole step        between steps
    between steps  the correction      `corrected`    x[k|k-1] and P[k|k-1] are kept beside the result
    `corrected`    the prediction      between steps  The pending sample and its correction are cleared
    `corrected`    `without_sample`    between steps  Back to before the sample, to take it again
    `corrected`    `absorb`            between steps  x[k|k] becomes the prior of the same step
    ============== =================== ============== ==================================================
    """

    noise_steps = _slot(layout.NOISE_STEPS, int)
    cancellation = _slot(layout.CANCELLATION, float)
    cancellation_limit = _covariance_slot(layout.CANCELLATION_LIMIT, float)
    sqrt_form = _covariance_slot(layout.SQRT_FORM, bool)
    sqrt_steps_left = _covariance_slot(layout.SQRT_STEPS_LEFT, float)
    diffuse_rows = _covariance_slot(layout.DIFFUSE_ROWS, int)
    diffuse_resolved = _covariance_slot(layout.DIFFUSE_RESOLVED, int)
    noise_free = _covariance_slot(layout.NOISE_FREE, bool)
    prior_assigned = _covariance_slot(layout.PRIOR_ASSIGNED, bool)

    def __init__(self, vector: Array, setup: Setup) -> None:
        """A longer vector is that of a block whose state begins with the exact filter's."""
        self.vector, self.sizes, self.setup = vector[: setup.width], setup.sizes, setup
        self.entries = _entries(vector)

    def copy(self) -> Self:
        return type(self)(self.vector.copy(), self.setup)

    @cached_property
    def cov(self) -> layout.CovarianceState:
        return layout.covariance_state(self.vector, self.setup.covariance_at, self.sizes[0])

    @cached_property
    def correction(self) -> layout.Correction:
        return layout.correction_row(self.vector, self.setup.correction_at, *self.sizes[:2])

    @cached_property
    def deferred_mean(self) -> deferred.DeferredMean:
        return deferred.deferred_state(self.vector, self.setup.deferred_at, self.sizes[0])

    @cached_property
    def roots(self) -> layout.FactorState:
        n = self.sizes[0]
        return layout.factor_state(self.vector, self.setup.factors_at, n, 2 * n if self.setup.cross else n)

    def check(self, period: int) -> None:
        super().check(period)
        head, setup = self.cov.head, self.setup
        rows, steps = head[layout.DIFFUSE_ROWS], head[layout.SQRT_STEPS_LEFT]
        if not (
            counts(head[[layout.SQRT_FORM, layout.PRIOR_ASSIGNED]], 1)
            and counts(rows, self.sizes[0] * head[layout.SQRT_FORM])
            and counts(head[layout.DIFFUSE_RESOLVED], rows)
            and counts(steps, FOREVER)
            and (steps == FOREVER) == setup.always_sqrt
            and (setup.steady_P is not None or not self.steady)
        ):
            raise foreign_state()

    # The covariance.

    def covariance(self) -> Array:
        """That of `estimate`, with infinities where it is diffuse. It may be a view."""
        entries, setup = self.entries, self.setup  # a live loop reads P at each step, and properties are slow
        if entries[layout.STEADY] and setup.steady_P:
            return setup.steady_P[1 if entries[layout.CORRECTED] else 0][int(entries[layout.PHASE])]
        if entries[setup.covariance_at + layout.SQRT_FORM]:
            F, diffuse = self.factors()
            return with_diffuse(F.T @ F, diffuse)
        return self.correction.P if entries[layout.CORRECTED] else self.cov.P

    def factors(self) -> tuple[Array, DiffusePart]:
        """The covariance of `estimate`, as F, whose F' F is its finite part, and the diffuse part."""
        if not self.sqrt_form:
            return factor(self.covariance()).T, self.diffuse()
        if not self.corrected:
            return self.cov.P, self.diffuse()
        n, left = self.sizes[0], self.diffuse_rows - self.diffuse_resolved
        rows, finite = self.roots.array[1:, :n], n + self.diffuse_resolved
        return rows[:finite], DiffusePart(rows[finite : finite + left], self.roots.metric[:left, :left])

    def diffuse(self) -> DiffusePart:
        """What is diffuse in x[k|k-1], as views."""
        count, metric = self.diffuse_rows, self.roots.metric_before if self.corrected else self.roots.metric
        return DiffusePart(self.roots.Z[:count], metric[:count, :count])

    def has_diffuse_direction(self) -> bool:
        """Whether Z is not zero. It is the first part of `roots`, whose other views are not needed."""
        return bool(self.vector[self.setup.factors_at :][: self.sizes[0] ** 2].any())

    def set_diffuse(self, diffuse: DiffusePart) -> None:
        """In a state whose correction has been cleared."""
        self.diffuse_rows = count = len(diffuse.Z)
        self.roots.Z[:count], self.roots.metric[:count, :count] = diffuse

    def set_prior(self, prior: Prior) -> None:
        """Make `prior` the covariance of x[k|k-1], in the form that it needs."""
        n, P, diffuse = self.sizes[0], prior.of(self.phase), np.flatnonzero(prior.diffuse)
        self.sqrt_form = bool(len(diffuse) or self.sqrt_steps_left)
        self.cov.P[:] = factor(P).T if self.sqrt_form and P.any() else P
        self.cov.largest_variance[:] = self.cov.drift[:] = 0.0
        self._clear_correction()
        if len(diffuse):
            self.set_diffuse(DiffusePart(np.eye(n)[diffuse], np.eye(len(diffuse))))
        self.steady, self.cancellation, self.noise_steps = False, 0.0, n if prior.definite else 0

    def set_mean(self, x: Array) -> None:
        """Make x the mean x[k|k-1]."""
        self.mean.x[:], self.cov.drift[:] = x, 0.0
        self.deferred_mean.means[:] = self.deferred_mean.head[deferred.MEAN_DEFERRED] = 0.0

    def leave_steady_gains(self) -> None:
        """Bring the stored P[k|k-1] up to date, so that the full recursion can go on from it."""
        if self.steady and self.setup.steady_P:
            self.cov.P[:], self.steady = self.setup.steady_P[0][self.phase], False

    def assume_steady(self) -> None:
        """Skip to the steady gains, as a stretch of a long record does before its warm-up."""
        self.steady = self.started = True
        self.sqrt_form = False
        self._clear_correction()

    def _clear_correction(self) -> None:
        """Clear all that follows P: the correction, the deferred mean and the diffuse part."""
        self.vector[self.setup.correction_at :] = 0.0
        self.diffuse_rows = 0

    # The phase.

    def enter(self, phase: int) -> None:
        """Make `phase` that of the next sample."""
        if phase == self.phase:
            return
        if self.corrected:
            raise ModelError(
                f"correct has begun this step in phase {self.phase}. Call predict before another phase."
            )
        self.leave_steady_gains()
        self.phase, self.noise_steps = phase, 0
        if not (self.started or self.prior_assigned):
            self.set_prior(self.setup.prior)

    # Several corrections in one step.

    def without_sample(self) -> Self:
        before = super().without_sample()
        before.mean.rejections[:] -= self.rejected()
        before.diffuse_resolved = 0
        before.vector[self.setup.correction_at : self.setup.factors_at] = 0.0
        before.deferred_mean.whole[:] = self.deferred_mean.before_correction
        before.roots.metric[:] = self.roots.metric_before
        before.roots.metric_before[:] = before.roots.array[:] = 0.0
        return before

    def absorb(self) -> None:
        """Make x[k|k] and its covariance the prior of this same step. It is valid only where N is zero."""
        corrected = self.copy()
        P, diffuse = corrected.factors() if self.sqrt_form else (corrected.covariance(), corrected.diffuse())
        if len(P) > self.sizes[0]:  # each diffuse direction that was resolved has added a row to the factor
            P = np.asarray(np.linalg.qr(P, mode="r"))
        self.vector[:] = self.without_sample().vector
        self._clear_correction()
        self.mean.x[:], self.mean.rejections[:] = corrected.estimate(), corrected.mean.rejections
        self.cov.P[:] = P
        self.set_diffuse(diffuse)
        ill_conditioned = corrected.deferred_mean.head[deferred.ILL_CONDITIONED_STEPS]
        self.deferred_mean.head[deferred.ILL_CONDITIONED_STEPS] = ill_conditioned
        if self.sqrt_form:  # the next correction must be in the same form as this one
            self.sqrt_steps_left = max(self.sqrt_steps_left, 1)
        self.steady, self.noise_steps = False, 0

    def restore_prior(self, earlier: Self) -> None:
        """After `absorb` and another correction, put back the step's own x[k|k-1] and its covariance.

        `earlier` is the state before `absorb`. The correction then stands for both samples together.
        """
        self.mean.x[:] = earlier.mean.x
        if not self.sqrt_form:
            self.cov.P[:] = earlier.without_sample().covariance()
            return
        # The array needs a finite row for every diffuse direction resolved in this step. Those of the
        # earlier correction were merged into the others by `absorb`, so they are zero.
        array, finite = self.roots.array, 1 + self.sizes[0] + self.diffuse_resolved
        zeros = np.zeros((earlier.diffuse_resolved, array.shape[1]))
        array[:] = np.concatenate([array[:finite], zeros, array[finite:]])[: len(array)]
        self.diffuse_resolved += earlier.diffuse_resolved
        self.diffuse_rows, self.cov.P[:] = earlier.diffuse_rows, earlier.cov.P
        self.roots.Z[:], self.roots.metric_before[:] = earlier.roots.Z, earlier.roots.metric_before
        self.deferred_mean.before_correction[:] = earlier.deferred_mean.before_correction

    def copy_readings(self, source: Self) -> None:
        """Take the value, innovation and status of each channel that `source` was given."""
        present, m = source.mean.status != layout.ABSENT, self.sizes[1]
        self.mean.e[present], self.mean.status[present] = source.mean.e[present], source.mean.status[present]
        both = np.tile(present, 2)  # the values, and the flags that say that they are present
        self.mean.pending[: 2 * m][both] = source.mean.pending[: 2 * m][both]
        self.has_override = True

    # Saved files.

    def to_fields(self) -> dict[str, Any]:
        """The prediction x, with its covariance as P, or as F' F + infinity Z' metric Z."""
        covariance = (
            {"F": self.cov.P} | self.diffuse()._asdict() if self.sqrt_form else {"P": self.covariance()}
        )
        round_off = {"age": self.noise_steps, "strain": self.cancellation, "noise_free": self.noise_free}
        rest = {
            "assigned": self.prior_assigned,
            "steady": self.steady,
            "rejected": self.rejected(),
            "rejections": self.mean.rejections.astype(np.int64),
            "round_off": round_off | self._extremes() | self._deferral_fields(),
        }
        return super().to_fields() | covariance | rest

    def from_fields(self, fields: Fields, period: int) -> None:
        super().from_fields(fields, period)
        (n, m, _), round_off = self.sizes, fields.part("round_off")
        self.sqrt_form = "F" in fields or self.setup.always_sqrt
        self._clear_correction()
        self.cov.P[:] = fields.array("F", n, n) if self.sqrt_form else _covariance_field(fields, "P", n)
        Z = fields.array("Z", None, n) if self.sqrt_form else np.zeros((0, n))
        self.set_diffuse(DiffusePart(Z, _metric_field(fields, len(Z))))
        self.prior_assigned = fields.of("assigned", bool)
        self.steady = fields.of("steady", bool) and self._is_at_steady_covariance()
        self.noise_steps, self.cancellation = round_off.count("age", n), round_off.of("strain", float)
        self.noise_free = round_off.of("noise_free", bool)
        round_off.fill(self._extremes())
        self._load_deferral(round_off)
        self.mean.status[fields.array("rejected", m, dtype=np.bool_)] = layout.REJECTED
        self.mean.rejections[:] = fields.array("rejections", m, dtype=np.int64)
        self.check(period)

    def _is_at_steady_covariance(self) -> bool:
        """For a file that says so. Another machine may have found a slightly different design, or none."""
        if self.sqrt_form:
            raise Damaged("steady is true, but the covariance is in the square-root form")
        if self.setup.steady_P is None:
            return False
        by_phase, P = self.setup.steady_P[0], self.cov.P
        largest = deviations(by_phase).max(axis=0)
        error = np.abs(P - by_phase[self.phase]) - 1e-9 * outer(largest + 1e-6 * largest.max())
        if (error > 1e-3 * outer(largest) + 1e-30).any():
            raise Damaged("steady is true, but P is not the model's steady covariance")
        return bool((error <= 0).all())

    def correction_to_fields(self) -> dict[str, Any]:
        """What a correction found, for one that `has_override` and so cannot be repeated on loading."""
        fields: dict[str, Any] = self._correction_arrays()
        if self.sqrt_form:
            fields |= {"metric": self.factors()[1].metric, "determined": self.diffuse_resolved}
        return fields | self._deferral_fields()

    def correction_from_fields(self, fields: Fields) -> None:
        """The inverse of `correction_to_fields`, on the state before that correction."""
        n, roots = self.sizes[0], self.roots
        if self.sqrt_form:
            self.diffuse_resolved = fields.count("determined", self.diffuse_rows)
            left = self.diffuse_rows - self.diffuse_resolved
            roots.metric_before[:] = roots.metric
            roots.metric[:] = np.pad(_metric_field(fields, left), (0, n - left))
            self.deferred_mean.before_correction[:] = self.deferred_mean.whole
            self.deferred_mean.whole[:] = 0.0
        else:
            _covariance_field(fields, "P", n)
        fields.fill(self._correction_arrays())
        self._load_deferral(fields)
        self.correction.x[:] = self.mean.filtered
        self.mean.rejections[:] += self.rejected()
        self.has_override = True

    def _correction_arrays(self) -> dict[str, Array]:
        """Views of x[k|k] and its covariance. With N, also of what the sample tells of the process noise."""
        n, correction, cross = self.sizes[0], self.correction, self.setup.cross
        arrays = {"x": self.mean.filtered}
        if cross:
            arrays |= {"white": correction.white, "with_state": correction.U, "with_noise": correction.V}
        if not self.sqrt_form:
            return arrays | {"P": correction.P}
        rows, finite = self.roots.array[1:], n + self.diffuse_resolved
        arrays |= {"F": rows[:finite], "Z": rows[finite : n + self.diffuse_rows]}
        return arrays | ({"other_noise": correction.P} if cross else {})

    def _extremes(self) -> dict[str, Array]:
        """Views of the sizes by which round-off is judged."""
        return {key: getattr(self.cov, key) for key in ("largest_variance", "largest_mean", "drift")}

    def _deferral_fields(self) -> dict[str, Any]:
        """While P is ill conditioned: how long its factor is kept, and the mean as base + F' means."""
        mean = self.deferred_mean
        if not (mean.head.any() or self.sqrt_steps_left == 1):
            return {}
        return {
            "wary": int(mean.head[deferred.ILL_CONDITIONED_STEPS]),
            "deferred": bool(mean.head[deferred.MEAN_DEFERRED]),
            "keeps_factor": bool(self.sqrt_steps_left),
            "base": mean.base,
            "means": mean.means,
        }

    def _load_deferral(self, fields: Fields) -> None:
        if "wary" in fields:
            mean = self.deferred_mean
            mean.head[deferred.ILL_CONDITIONED_STEPS] = fields.count("wary", self.sizes[0] + 1)
            mean.head[deferred.MEAN_DEFERRED] = fields.of("deferred", bool)
            self.sqrt_steps_left = max(self.sqrt_steps_left, fields.of("keeps_factor", bool))
            fields.fill({"base": mean.base, "means": mean.means})


def _covariance_field(fields: Fields, key: str, n: int) -> Array:
    """A computed covariance, which round-off may have left a little indefinite."""
    P = fields.array(key, n, n)
    if max(-diagonal(P).min(), np.abs(P - P.T).max()) > 1e-9 * np.abs(P).max():
        raise Damaged(f"{key} is not a covariance")
    return P


def _metric_field(fields: Fields, count: int) -> Array:
    return _covariance_field(fields, "metric", count) if count and "metric" in fields else np.eye(count)
