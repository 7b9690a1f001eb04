"""A noisy plant, an estimator and a controller in one loop."""

import inspect
from collections.abc import Callable
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from systems import ModelError, NonlinearModel, PeriodicSystem, Regulator, Servo
from systems._support import arguments as read
from systems._support.arguments import check_model
from systems._support.errors import check_length
from systems._support.labels import aligned, check_order
from systems._support.linalg import Array
from systems._support.tables import read_table

from .._core.block import Block, Series
from .._core.hosted import HostedBlock
from .._core.phases import check_start
from .._pipeline.controller import Controller, law_of
from .._pipeline.laws import Clip, FeedbackLaw, Limits, check_sizes, read_limits
from .._running import samples
from .loop_record import Loop
from .members import Member, Stretch, plant_table, run_compiled, run_interpreted, run_nonlinear

_FEWEST, _MOST = 128, 8192  # steps that are taken at a time
_READS_INPUT = (
    "plant has an output function that reads u, so z[k] depends on the u[k] that it decides: an algebraic "
    "loop. Pass predictor=True, to control from x[k|k-1]."
)


class _Design(NamedTuple):
    """What stands between the plant's samples and its input."""

    estimator: Any
    controller: Any
    limits: Any
    predictor: bool
    running_law: Block | None = None  # a Controller's own, which may have left phase 0 with its estimator


def simulate_loop(
    plant: PeriodicSystem | NonlinearModel,
    estimator: Block | None,
    controller: Block | Servo | Regulator | Callable[..., ArrayLike] | None,
    steps: int,
    rng: int | np.random.Generator | None = None,
    *,
    x0: ArrayLike | None = None,
    predictor: bool = False,
    reference: ArrayLike | None = None,
    disturbance: ArrayLike | None = None,
    limits: Limits = None,
) -> Loop:
    """Close a noisy loop, from phase 0 of the plant::

        z[k]    = C x[k] + D (u[k] + disturbance[k]) + offset + v[k]
        xhat[k] = estimator(z[k]),  which then moves on with u[k]
        u[k]    = controller(xhat[k], reference[k]),  clipped to the limits
        x[k+1]  = A x[k] + B (u[k] + disturbance[k]) + G w[k]

    Blocks start from the state that they have now, and do not change. A loop of built-in blocks runs as
    compiled code, unless one is a `Function`, a smoother, or a Chandrasekhar, late or random-delay filter.

    Parameters
    ----------
    plant : PeriodicSystem or NonlinearModel
        It need not be the estimator's model. A nonlinear one has its f and h in place of the matrices.
    estimator : Block or None
        A filter, or any pipeline that takes z. A `Controller` has its own: with one, pass None, or the blocks
        that stand between the plant and it, such as `Dropout`.
    controller : Servo, Regulator, Controller, Block or function
        The results of `systems.servo` and `systems.lqr` give their laws. A function is called as ``f(xhat)``,
        or as ``f(k, xhat)`` if it requires two arguments.
    steps : int
    rng : seed or `numpy.random.Generator`
        It gives the same noise as in ``plant.simulate``.
    x0 : (n,), zero by default
        The plant's first state.
    predictor : bool
        Control from x[k|k-1] in place of x[k|k], as a plant whose D is not zero requires.
    reference : float, (tracked outputs,) or (steps, tracked outputs), zero by default
        For a servo. With one tracked output it may be (steps,).
    disturbance : float, (r,) or (steps, r), optional
        Added to the plant's input, unknown to the estimator. With one input it may be (steps,).
    limits : (low, high), optional
        As for `Controller`. The estimator is told the clipped u.

    Returns
    -------
    Loop
        ``x``, ``y``, ``z``, ``u``, ``xhat``, the noises and what was given, with ``plot()`` and
        ``to_pandas()``.
    """
    nonlinear = plant if isinstance(plant, NonlinearModel) else None
    plant = plant._frame if isinstance(plant, NonlinearModel) else check_model(plant, "plant")
    n, m, r = plant.nstates, plant.noutputs, plant.ninputs
    start = read.vector(0 if x0 is None else aligned(x0, "x0", plant.state_labels), "x0", n)
    if not r:
        raise ModelError("plant has no inputs to feed back to; give it a B matrix.")
    design = _taken_apart(_Design(estimator, controller, limits, predictor))
    if (
        nonlinear
        and not design.predictor
        and nonlinear._dynamics.output_reads_input(start, abs(start) + 1, r)
    ):
        raise ModelError(_READS_INPUT)
    if plant._seen()[1].any() and not design.predictor:
        raise ModelError(
            "plant has a D that is not zero, so z[k] depends on the u[k] that it decides: an algebraic loop. "
            "Pass predictor=True, to control from x[k|k-1]."
        )
    observer = _hosted("estimator", design.estimator, m, plant, design.predictor)
    width, bounds = observer.block.noutputs, read_limits(design.limits, plant.input_labels)
    servo = design.controller if isinstance(design.controller, Servo) else None
    if reference is not None and servo is None:
        raise ModelError("reference needs a controller that follows one: pass the result of systems.servo.")
    steps, rng, sizes = read.integer(steps, "steps"), read.generator(rng), (n, m, n, m, r, width)
    track = servo.track if servo else []
    check_length(steps * (sum(sizes) + len(track)))
    references = _by_step(0 if reference is None else reference, "reference", steps, track)
    disturbed = [] if disturbance is None else plant.input_labels
    disturbances = _by_step(0 if disturbance is None else disturbance, "disturbance", steps, disturbed)

    *columns, wanted = [slice(*pair) for pair in pairwise(accumulate((*sizes, len(track)), initial=0))]
    signals, (_, _, state, sample, effort, estimate) = np.zeros(wanted.stop), columns
    signals[state] = start
    members = [
        Member("estimator", observer, sample, estimate),
        Member("controller", _hosted_law(design, width, plant), estimate, effort, wanted),
    ]
    if bounds is not None:
        members.append(Member("limits", HostedBlock(Clip(*bounds), r, None), effort, effort))

    if nonlinear is None:
        results, y = _run_linear(plant, rng, members, signals, columns, references, disturbances), None
    else:
        moving = nonlinear._started(start, rng)
        results, y = run_nonlinear(moving, members, signals, columns, references, disturbances)
    w, v, x, z, u, xhat = results
    reference, disturbance = (
        np.array(each) if each.shape[1] else None for each in (references, disturbances)
    )
    labels = observer.block.output_labels
    return Loop(x, z, u, xhat, w, v, plant, labels, reference, disturbance, bounds, servo, y)


def _run_linear(
    plant: PeriodicSystem,
    rng: np.random.Generator,
    members: list[Member],
    signals: Array,
    columns: list[slice],
    references: Array,
    disturbances: Array,
) -> list[Array]:
    """The record of each of the `columns` of the signals: w, v, x, z, u and the estimate."""
    steps, sizes = len(references), (plant.nstates, plant.noutputs, plant.ninputs)
    results = [np.empty((steps, part.stop - part.start)) for part in columns]
    table, record = plant._once(plant_table), np.empty((min(steps, _MOST), columns[-1].stop))
    for first in range(0, steps, _MOST):
        draws = rng.standard_normal((min(_MOST, steps - first), plant._noise_factor.shape[2]))
        r_rows, d_rows = (
            np.array(each[first : first + _MOST], order="C") for each in (references, disturbances)
        )
        _take_steps(members, signals, Stretch(table, first, draws, r_rows, d_rows, record, *sizes), steps)
        for result, part in zip(results, columns, strict=True):
            samples.copy_columns(result[first : first + _MOST], record[: len(draws), part])
    return results


def _take_steps(members: list[Member], signals: Array, stretch: Stretch, total: int) -> None:
    """In machine code as soon as there is some. The loop has `total` steps in all."""
    for done in range(0, len(stretch.draws), _FEWEST):
        if run_compiled(members, signals, stretch.part(done)):
            return
        run_interpreted(members, signals, stretch.part(done, done + _FEWEST), total - stretch.first - done)


def _taken_apart(given: _Design) -> _Design:
    """The design, with the estimator, law and limits of a `Controller` in the place of that block."""
    blocks = [block for block in given[:2] if block is not None]
    inside = [part for block in blocks if isinstance(block, Block) for part in block._parts()]
    if not (controllers := [part for part in inside if isinstance(part, Controller)]):
        return given
    *front, last = (
        part for block in blocks for part in (block.blocks if isinstance(block, Series) else [block])
    )
    if controllers != [last]:
        raise ModelError(
            "A Controller must come last in the loop, since it gives the plant's input. Pass it as "
            "controller, with estimator=None."
        )
    if front and front[-1] is last.estimator:
        front.pop()
    if any(isinstance(block, Block) and block._can.estimates for block in front):
        raise ModelError(
            "controller is a Controller, which has an estimator of its own. Pass estimator=None."
        )
    if given.predictor and not last.predictor:
        raise ModelError("controller is a Controller that acts on x[k|k]. Build it with predictor=True.")
    if given.limits is not None and not np.array_equal(
        read_limits(given.limits, last.output_labels) or (), last.limits or ()
    ):
        raise ModelError("controller is a Controller, which must know the limits. Give them to it instead.")
    estimator = Series(*front, last.estimator) if front else last.estimator
    return _Design(estimator, last.law, last.limits, last.predictor, law_of(last))


def _by_step(value: Any, name: str, steps: int, labels: list[str]) -> Array:
    """A signal that is constant or given for each step, as a read-only (steps, channels) array."""
    if callable(value):
        raise ModelError(f"{name} must be numbers, not a function. Pass its values at the {steps} steps.")
    width = len(labels)
    table = read_table(value, name, labels) if len(getattr(value, "shape", ())) == 2 else None
    array = read.finite(aligned(value, name, labels) if table is None else table.values, name)
    if width == 1 and array.shape == (steps,):
        array = array[:, None]
    if array.shape not in ((), (width,), (steps, width)):
        raise ModelError(
            f"{name} must be constant, as a number or one for each of {labels}, or be given by step with the "
            f"shape {steps, width}; got the shape {array.shape}."
        )
    return np.broadcast_to(array, (steps, width))


def _hosted_law(design: _Design, width: int, plant: PeriodicSystem) -> HostedBlock:
    """The controller as a block from an estimate of this `width` to the plant's input."""
    law, r = design.controller, plant.ninputs
    if not isinstance(law, Servo | Regulator):
        hosted = _hosted("controller", _as_block(law, width, r), width, plant)
        if hosted.block.noutputs != r:
            raise ModelError(f"controller has {hosted.block.noutputs} outputs, and plant {r} inputs.")
        return hosted
    check_sizes(law, "controller", width, r)
    if isinstance(law, Servo):
        read.common_dt(law.model.dt, plant.dt)
        check_order(plant.input_labels, law.model.input_labels)
    hosted = HostedBlock(design.running_law or FeedbackLaw(law), width, None)
    hosted.waits = False  # its known input is the reference, not u
    return hosted


def _hosted(
    name: str, block: Block, width: int, plant: PeriodicSystem, predictor: bool = False
) -> HostedBlock:
    hosted = HostedBlock(block, width, plant.dt, predictor, name)
    if block.ncontrols not in (0, plant.ninputs):
        raise ModelError(
            f"{name} takes a u of width {block.ncontrols}, and plant one of {plant.ninputs}. Give them the "
            "same inputs. For a load that the controller does not command, pass disturbance=."
        )
    check_start(name, block, plant)
    check_order(plant.output_labels, block._labels[0])
    check_order(plant.input_labels, block._labels[1])
    return hosted


class _FunctionLaw(Block):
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
    if not callable(controller) or hasattr(controller, "ninputs"):
        raise ModelError(
            f"controller must be a Block, the result of servo or lqr, or a function, not a "
            f"{type(controller).__name__}. For u = -K xhat pass Gain(-K), and for a python-control system "
            "Linear(system)."
        )
    try:
        inspect.signature(controller).bind(None)
    except TypeError:
        return _FunctionLaw(controller, width, r)
    except ValueError:
        pass  # a built-in function may have no signature
    return _FunctionLaw(lambda k, xhat: controller(xhat), width, r)
