"""The lifted form: one step is a whole period, with the period's inputs and outputs stacked."""

import control
import numpy as np
import slycot

from .._equations.unrolled import lifted_covariances, lifted_matrices
from .._model.system import PeriodicSystem, state_space
from .._support import arguments as read
from .._support.arguments import check_model, read_discrete
from .._support.errors import ModelError
from .._support.linalg import Array, nonzero
from .constant import check_dense_order, per_phase, stray_block

_NEGLIGIBLE = 1e-12  # relative weight in the input-output map below which a state is needless


def _from_phase(model: PeriodicSystem, phase: int) -> PeriodicSystem:
    check_dense_order("lifted", check_model(model).period * max(model.noutputs, model.ninputs))
    return model.shift(read.integer(phase, "phase", None))


def _check_finite(matrices: tuple[Array, ...]) -> None:
    if not all(np.isfinite(M).all() for M in matrices):
        raise ModelError("The lifted form overflows: model grows too much in one period. Keep it periodic.")


@np.errstate(over="ignore", invalid="ignore")
def to_lifted(model: PeriodicSystem, phase: int = 0) -> control.StateSpace:
    """The constant system that steps `model` from x[phase] to x[phase + p], with time step p dt.

    It has n states. Its r p inputs and m p outputs are those of one period, stacked in time order
    from `phase`. Rows of channels not sampled are zero, and the offset is left out.

    Parameters
    ----------
    model : PeriodicSystem
    phase : int
        Where the period starts.

    Returns
    -------
    control.StateSpace
    """
    model = _from_phase(model, phase)
    matrices = lifted_matrices(model.A, model.B, *model._seen()[:2])
    _check_finite(matrices)
    return state_space(matrices, True if model.dt is True else model.dt * model.period)


@np.errstate(over="ignore", invalid="ignore")
def lifted_noise(model: PeriodicSystem, phase: int = 0) -> tuple[Array, Array, Array]:
    """(Q, R, N) of ``to_lifted(model, phase)``, entering its state and outputs directly.

    The shapes are (n, n), (m p, m p) and (n, m p). N is not zero even if the model's is, because
    process noise within a period reaches that period's later samples. Channels not sampled are
    treated as in `circulant_noise`.

    Parameters
    ----------
    model : PeriodicSystem
    phase : int
        Where the period starts.

    Returns
    -------
    Q, R, N : arrays
    """
    model = _from_phase(model, phase)
    C, _, _, S = model._seen()
    noise = lifted_covariances(model.A, C, model._noise()[0], model._isolated_noise(), S)
    _check_finite(noise)
    return noise


def from_lifted(ss: control.StateSpace, period: int) -> PeriodicSystem:
    """A noise-free model of this `period` with the input-output map of the lifted system `ss`.

    It has the fewest states that serve every phase, in a basis of its own. `ss.D` must be block
    lower triangular, or an output would depend on a later input.

    Parameters
    ----------
    ss : discrete `control.StateSpace` with r p inputs and m p outputs
    period : int

    Returns
    -------
    PeriodicSystem
        With time step ``ss.dt / period``.
    """
    (A, B, C, D), p = read_discrete(ss, "ss"), read.integer(period, "period", 1)
    r, m = per_phase(p, inputs=ss.ninputs, outputs=ss.noutputs)
    if stray := stray_block(D, np.tri(p, dtype=bool)):
        raise ModelError(
            f"ss.D is not causal: the output of phase {stray[0]} depends on the input of phase {stray[1]}. "
            "It must be block lower triangular; check the period and the order of the signals."
        )
    feedthrough = D.reshape(p, m, p, r)[np.arange(p), :, np.arange(p)]
    D = D * np.kron(np.tri(p, k=-1), np.ones((m, r)))
    rows, columns = _signal_scales(A, B, C, D, p)
    wide_rows, wide_columns = np.tile(rows, p)[:, None], np.tile(columns, p)
    A, B, C = _minimal(A, B / wide_columns, C / wide_rows)
    steps, views = _realise(A, B, C, D / wide_rows / wide_columns, p)

    n = max(view.shape[1] for view in views)
    A, B, C = np.zeros((p, n, n)), np.zeros((p, n, r)), np.zeros((p, m, n))
    for k, (step, view) in enumerate(zip(steps, views, strict=True)):
        size = view.shape[1]
        A[k, : len(step), :size], B[k, : len(step)], C[k, :, :size] = step[:, :size], step[:, size:], view
    dt = True if ss.dt is True or ss.dt is None else ss.dt / p
    return PeriodicSystem(A, B * columns, C * rows[:, None], feedthrough, dt=dt)


def _signal_scales(A: Array, B: Array, C: Array, D: Array, p: int) -> tuple[Array, Array]:
    """Sizes of the m outputs and r inputs that even out the response between them."""
    response, reach = np.abs(D), B
    damped = A / np.abs(np.linalg.eigvals(A)).max(initial=1.0)
    for _ in range(len(A)):
        response, reach = np.maximum(response, np.abs(C @ reach)), damped @ reach
    peak = response.reshape(p, len(D) // p, p, D.shape[1] // p).max(axis=(0, 2))
    rows = nonzero(peak.max(axis=1, initial=0))
    return rows, nonzero((peak / rows[:, None]).max(axis=0, initial=0))


def _minimal(A: Array, B: Array, C: Array) -> tuple[Array, Array, Array]:
    """Drop the states that are not reached or not seen, after giving each the same weight both ways."""
    reach, view = np.abs(B).max(axis=1, initial=0), np.abs(C).max(axis=0, initial=0)
    damped = np.abs(A) / np.abs(np.linalg.eigvals(np.abs(A))).max(initial=1.0)
    for _ in range(len(A)):
        reach = np.maximum(reach, (damped * reach).max(axis=1))
        view = np.maximum(view, (damped.T * view).max(axis=1))
    kept = reach * view > 0
    scale = np.sqrt(reach[kept] / view[kept])
    A, B, C = A[kept][:, kept] / scale[:, None] * scale, B[kept] / scale[:, None], C[:, kept] * scale
    (n, r), m = B.shape, len(C)
    if n == 0:
        return A, B, C
    wide_B, tall_C = np.zeros((n, max(m, r))), np.zeros((max(m, r), n))  # slycot's work space
    wide_B[:, :r], tall_C[:m] = B, C
    A, B, C, n = slycot.tb01pd(n, r, m, A, wide_B, tall_C, equil="N", tol=_NEGLIGIBLE)
    return A[:n, :n], B[:n, :r], C[:m, :n]


def _realise(A: Array, B: Array, C: Array, D: Array, p: int) -> tuple[list[Array], list[Array]]:
    """[A[k], B[k]] and C[k]. The state of a phase is a basis for what the past does to the future."""
    m, r = len(D) // p, D.shape[1] // p
    future, driven = np.vstack([C, A]), np.vstack([D, B])
    steps, views = [], []
    for k in range(p):
        views.append(future[:m])
        future = np.hstack([future[m:], driven[(k + 1) * m :, k * r : (k + 1) * r]])
        if k == p - 1:
            steps.append(future)
            break
        _, weights, basis = np.linalg.svd(future, full_matrices=False)
        steps.append(basis[weights > _NEGLIGIBLE * weights.max(initial=0)])
        future = future @ steps[-1].T
    return steps, views
