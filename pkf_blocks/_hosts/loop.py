"""A noisy plant, an estimator and a controller in one loop."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import accumulate, pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from systems import ModelError, PeriodicSystem, Regulator
from systems._support import arguments as read
from systems._support import display
from systems._support.arguments import check_model
from systems._support.errors import check_length
from systems._support.labels import aligned, check_order
from systems._support.linalg import Array

from .._core.block import Block
from .._core.hosted import HostedBlock
from .._core.phases import check_start
from .._core.signals import numbered
from .._pipeline.gains import Gain
from .._running import samples
from .members import Member, plant_table, run_compiled, run_interpreted

if TYPE_CHECKING:
    from pandas import DataFrame

_FEWEST, _MOST = 128, 8192  # steps that are taken at a time


@dataclass(frozen=True, eq=False)
class Loop:
    """A closed-loop record, time first.

    Attributes
    ----------
    x, z, u : (T, n), (T, m), (T, r)
        The plant's states, samples (NaN where not sampled) and inputs.
    xhat : (T, outputs)
        What the estimator gave the controller.
    process_noise, measurement_noise : (T, n), (T, m)
        G w[k] and v[k], with which another simulator can replay the loop.
    """

    x: Array
    z: Array
    u: Array
    xhat: Array
    process_noise: Array
    measurement_noise: Array
    _plant: PeriodicSystem = field(repr=False)
    _labels: list[str] = field(repr=False)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the states, and dashed their estimates, on `ax` or new axes; return the axes."""
        time, labels = self._plant._times(len(self.x)), self._plant.state_labels
        ax = display.lines(ax, time, self.x, labels, xlabel="time", ylabel="state")
        if self._labels == numbered("xhat", len(labels)):
            for line, estimate in zip(ax.lines[-len(labels) :], self.xhat.T, strict=True):
                ax.plot(time, estimate, "--", color=line.get_color(), linewidth=1)
            ax.set(ylabel="state (dashed: its estimate)")
        return ax

    def to_pandas(self) -> "DataFrame":
        """A DataFrame with one row per step, and a group of columns for each attribute."""
        states, outputs = self._plant.state_labels, self._plant.output_labels
        return display.frame(
            x=(self.x, states),
            z=(self.z, outputs),
            u=(self.u, self._plant.input_labels),
            xhat=(self.xhat, self._labels),
            process_noise=(self.process_noise, states),
            measurement_noise=(self.measurement_noise, outputs),
        )


def simulate_loop(
    plant: PeriodicSystem,
    estimator: Block,
    controller: Block | Regulator | Callable[..., ArrayLike],
    steps: int,
    rng: int | np.random.Generator | None = None,
    *,
    x0: ArrayLike | None = None,
    predictor: bool = False,
) -> Loop:
    """Close a noisy loop, from phase 0 of the plant::

        z[k]    = C x[k] + D u[k] + offset + v[k]
        xhat[k] = estimator(z[k]),  which then moves on with u[k]
        u[k]    = controller(xhat[k])
        x[k+1]  = A x[k] + B u[k] + G w[k]

    Blocks start from the state that they have now, and do not change. A loop of built-in blocks runs as
    compiled code, unless one is a `Function`, a smoother, or a Chandrasekhar, late or random-delay filter.

    Parameters
    ----------
    plant : PeriodicSystem
        It need not be the estimator's model.
    estimator : Block
        A filter, or any pipeline that takes z.
    controller : Block, the result of `systems.lqr`, or a function
        The second gives u = -gain[k] xhat. A function is called as ``f(xhat)``, or as ``f(k, xhat)`` if it
        requires two arguments.
    steps : int
    rng : seed or `numpy.random.Generator`
        It gives the same noise as in ``plant.simulate``.
    x0 : (n,), zero by default
        The plant's first state.
    predictor : bool
        Control from x[k|k-1] in place of x[k|k], as a plant whose D is not zero requires.

    Returns
    -------
    Loop
        ``x``, ``z``, ``u``, ``xhat``, ``process_noise`` and ``measurement_noise``.
    """
    n, m, r = check_model(plant, "plant").nstates, plant.noutputs, plant.ninputs
    if not r:
        raise ModelError("plant has no inputs to feed back to; give it a B matrix.")
    if plant._seen()[1].any() and not predictor:
        raise ModelError(
            "plant has a D that is not zero, so z[k] depends on the u[k] that it decides: an algebraic loop. "
            "Pass predictor=True, to control from x[k|k-1]."
        )
    observer = _hosted("estimator", estimator, m, plant, predictor)
    width = observer.block.noutputs
    regulator = _hosted("controller", _as_block(controller, width, r), width, plant)
    if regulator.block.noutputs != r:
        raise ModelError(f"controller has {regulator.block.noutputs} outputs, and plant {r} inputs.")
    steps, rng, sizes = read.integer(steps, "steps"), read.generator(rng), (n, m, n, m, r, width)
    check_length(steps * sum(sizes))
    columns = [slice(*pair) for pair in pairwise(accumulate(sizes, initial=0))]
    signals, (_, _, state, sample, effort, estimate) = np.zeros(sum(sizes)), columns
    signals[state] = read.vector(0 if x0 is None else aligned(x0, "x0", plant.state_labels), "x0", n)
    members = [
        Member("estimator", observer, sample, estimate),
        Member("controller", regulator, estimate, effort),
    ]

    w, v, x, z, u, xhat = results = [np.empty((steps, size)) for size in sizes]
    table, record = plant._once(plant_table), np.empty((min(steps, _MOST), len(signals)))
    for first in range(0, steps, _MOST):
        draws = rng.standard_normal((min(_MOST, steps - first), plant._noise_factor.shape[2]))
        done = 0
        while done < len(draws):
            if run_compiled(members, signals, (table, first + done, draws[done:], record[done:], n, m, r)):
                break
            arguments = table, first + done, draws[done : done + _FEWEST], record[done:], n, m, r
            run_interpreted(members, signals, arguments, steps - first - done)
            done += _FEWEST
        for result, part in zip(results, columns, strict=True):
            samples.copy_columns(result[first : first + _MOST], record[: len(draws), part])
    return Loop(x, z, u, xhat, w, v, plant, observer.block.output_labels)


def _hosted(
    name: str, block: Block, width: int, plant: PeriodicSystem, predictor: bool = False
) -> HostedBlock:
    hosted = HostedBlock(block, width, plant.dt, predictor, name)
    if block.ncontrols not in (0, plant.ninputs):
        raise ModelError(f"{name} takes a u of width {block.ncontrols}, and plant one of {plant.ninputs}.")
    check_start(name, block, plant)
    check_order(plant.output_labels, block._labels[0])
    check_order(plant.input_labels, block._labels[1])
    return hosted


class _Law(Block):
    """u = law(k, xhat). The state is k."""

    def __init__(self, law: Callable[[int, Array], Any], ninputs: int, noutputs: int) -> None:
        super().__init__(ninputs, noutputs, state=[0])
        self._law = law

    def _advance(self, state: Array, z: Array, u: Array, out: Array) -> None:
        for t in range(len(z)):
            out[t] = samples.sample(self._law(int(state[0]), z[t]), "the controller's result", self.noutputs)
            state[0] += 1


def _as_block(controller: Any, width: int, r: int) -> Block:
    if isinstance(controller, Block):
        return controller
    if isinstance(controller, Regulator):
        gain = controller.gain
        if gain.shape[1:] != (r, width):
            raise ModelError(
                f"controller has gains of shape {gain.shape[1:]}, and the loop needs {r, width}."
            )
        return Gain(-gain)
    if not callable(controller) or hasattr(controller, "ninputs"):
        raise ModelError(
            f"controller must be a Block, lqr's result or a function, not a {type(controller).__name__}. "
            "For u = -K xhat pass Gain(-K), and for a python-control system Linear(system)."
        )
    try:
        inspect.signature(controller).bind(None)
    except TypeError:
        return _Law(controller, width, r)
    except ValueError:
        pass  # a built-in function may have no signature
    return _Law(lambda k, xhat: controller(xhat), width, r)
