"""Compiling ahead of time."""

from systems import ModelError, NonlinearModel, PeriodicSystem
from systems._support.levels import FIXED, GENERAL, side_by_side

from ._core.block import Block
from ._filters import linearisations, passes
from ._filters.kalman import KalmanFilter
from ._kernels import arma, backward, chain, chandrasekhar, fir, glue, gradient, limits, stationary, steady


def warm_up(block_or_model: Block | PeriodicSystem | NonlinearModel) -> None:
    """Compile now all that a block, or the blocks and functions of a model, can need at this size.

    Without it a live loop is interpreted for its first seconds, while another process compiles. After it
    every step runs at full speed, and no call on them compiles or loads code. The code is cached on disk,
    so in a later process this takes a fraction of a second.

    Parameters
    ----------
    block_or_model : Block or model
        A block must know its width. It does not change. `FixedPointSmoother` and `RandomDelayFilter` work
        on a larger state than their model's, and a pipeline has widths of its own: pass those themselves.
    """
    with side_by_side():
        _warm(block_or_model)


def _warm(block_or_model: Block | PeriodicSystem | NonlinearModel) -> None:
    if isinstance(block_or_model, PeriodicSystem):
        _warm_model(block_or_model)
    elif isinstance(block_or_model, NonlinearModel):
        KalmanFilter(block_or_model._frame, P0=1.0)._warm_up()
        passes.warm_up(block_or_model._frame)
        linearisations.Unscented.warm_up()
    elif not isinstance(block_or_model, Block):
        raise ModelError(
            f"block_or_model must be a Block or a PeriodicSystem, not a {type(block_or_model).__name__}."
        )
    elif block_or_model.ninputs is None:
        raise ModelError(
            "block_or_model has no width yet. Join it to a block that has one, or give it a sample first."
        )
    else:
        block_or_model._warm_up()
    for kernel in (chain.chain, chain.loop):
        kernel.at().warm_up()
    limits.clip.at(0, 0, 0).warm_up(GENERAL)  # for limits= in simulate_loop
    for part in block_or_model._parts() if isinstance(block_or_model, Block) else ():
        if isinstance(model := getattr(part, "model", None), PeriodicSystem) and model.ninputs:
            glue.affine.at(model.ninputs, part.noutputs, 0).warm_up(GENERAL)  # a regulator in simulate_loop
        part._link_soon()


def _warm_model(model: PeriodicSystem) -> None:
    n, m, r = model.nstates, model.noutputs, model.ninputs
    model._warm_up()
    glue.linear.at(n, r, m).warm_up(GENERAL)
    for sizes in ((m, n), (n, n), (r, n), (m, m), (n, m)):  # Output, Predictor, a regulator, and gains
        glue.affine.at(*sizes, 0).warm_up(FIXED if sizes == (m, n) else GENERAL)
    if not (n and m):
        return
    KalmanFilter(model, P0=1.0, form="sqrt")._warm_up()
    passes.warm_up(model)
    linearisations.Unscented.warm_up()
    for runner in (steady.steady.at(n, m, 0), steady.run_fixed_gains_batch.at(n, m)):
        runner.warm_up()
    for runner in (fir.fir.at(n, m, 0), fir.impulse_responses.at(), backward.fixed_lag.at(n, m)):
        runner.warm_up(GENERAL)
    chandrasekhar.chandrasekhar.at(n, m).warm_up(GENERAL)
    fitting = arma.stagger, arma.forward, arma.backward, arma.unstagger, gradient.forward, gradient.backward
    for kernel in (*fitting, stationary.solve, stationary.adjoint):
        kernel.at().warm_up()
