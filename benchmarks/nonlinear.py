"""The extended and unscented filters against filterpy's, on the same Python functions.

The model is a boat seen by radar: four states, an input, a range and a bearing. If kalman-py is installed,
its filters are timed too. They compile the plant with JAX, so they need it written in jax.numpy.
"""

from timing import faster, in_turns, show  # isort: skip

from functools import partial
from importlib.util import find_spec
from math import atan2, cos, hypot, sin

import control
import numpy as np
import peers

import pkf_blocks as pkf
from systems import NonlinearModel

DT, STEPS = 0.1, 1000
X0, P0 = np.array([40.0, 10, 1.5, 1]), np.diag([1, 1, 0.02, 0.04])
Q, R, TURN = np.diag([1e-3, 1e-3, 1e-4, 1e-4]), np.diag([0.1, 0.02]) ** 2, np.array([0.1])


def move(t, x, u, params):
    return np.array([x[0] + DT * x[3] * cos(x[2]), x[1] + DT * x[3] * sin(x[2]), x[2] + DT * u[0], x[3]])


def radar(t, x, u, params):
    return np.array([hypot(x[0], x[1]), atan2(x[1], x[0])])


def move_slopes(t, x, u, params):
    c, s = DT * cos(x[2]), DT * sin(x[2])
    return np.array([[1, 0, -x[3] * s, c], [0, 1, x[3] * c, s], [0, 0, 1, 0], [0, 0, 0, 1]])


def radar_slopes(t, x, u, params):
    r = hypot(x[0], x[1])
    return np.array([[x[0] / r, x[1] / r, 0, 0], [-x[1] / r**2, x[0] / r**2, 0, 0]])


def model(jacobians=None):
    plant = control.nlsys(move, radar, states=4, inputs=1, outputs=2, dt=DT)
    return NonlinearModel(plant, Q=Q, R=R, jacobians=jacobians)


def halves(block, z):
    block.reset()
    for sample in z:
        estimate = block.correct(sample)
        block.predict(TURN)
    return estimate


def whole(block, z):
    block.reset()
    return block.run(z, np.tile(TURN, (len(z), 1)))[-1]


def filterpy_extended(z):
    from filterpy.kalman import ExtendedKalmanFilter

    class Boat(ExtendedKalmanFilter):
        def predict_x(self, u):
            self.x = move(0, self.x, u, None)

    peer = Boat(4, 2)
    peer.x, peer.P, peer.Q, peer.R = X0, P0, Q, R
    slopes, value = (lambda x: radar_slopes(0, x, TURN, None)), (lambda x: radar(0, x, TURN, None))
    for sample in z:
        peer.update(sample, slopes, value)
        estimate, peer.F = peer.x, move_slopes(0, peer.x, TURN, None)
        peer.predict(TURN)
    return estimate


def filterpy_unscented(z):
    from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter

    points = MerweScaledSigmaPoints(4, alpha=1, beta=2, kappa=0)
    functions = {"hx": lambda x: radar(0, x, TURN, None), "fx": lambda x, dt: move(0, x, TURN, None)}
    peer = UnscentedKalmanFilter(4, 2, DT, points=points, **functions)
    peer.x, peer.P, peer.Q, peer.R, peer.sigmas_f = X0, P0, Q, R, points.sigma_points(X0, P0)
    for sample in z:
        peer.update(sample)
        estimate = peer.x
        peer.predict()
    return estimate


def kalman_py(kind, z):
    """A function that filters z. This peer predicts before its first sample, which 1,000 rows forget."""
    import jax
    import jax.numpy as jnp
    import kalman_py

    jax.config.update("jax_enable_x64", True)

    def f(x, dt):
        return x + dt * jnp.array([x[3] * jnp.cos(x[2]), x[3] * jnp.sin(x[2]), TURN[0], 0])

    def h(x):
        return jnp.array([jnp.hypot(x[0], x[1]), jnp.arctan2(x[1], x[0])])

    peer = getattr(kalman_py, kind)(f, h, Q, R, X0, P0)
    return lambda: np.asarray(peer.filter(z, DT, backend="jax").means)[-1]


def rows():
    z = model().simulate(STEPS, np.tile(TURN, (STEPS, 1)), X0, rng=0).z
    cases = [
        (
            "Extended, with Jacobians",
            pkf.ExtendedKalmanFilter(model((move_slopes, radar_slopes)), X0, P0),
            1.5,
        ),
        ("Extended, by differences", pkf.ExtendedKalmanFilter(model(), X0, P0), None),
        ("Unscented", pkf.UnscentedKalmanFilter(model(), X0, P0), 2),
    ]
    for name, block, target in cases:
        pkf.warm_up(block)
        peer = partial(filterpy_unscented if name == "Unscented" else filterpy_extended, z)
        for call, work in (("`correct` and `predict`", halves), ("`run`", whole)):
            peers.agree(work(block, z), peer())
            others = {"filterpy": peer}
            if work is whole and find_spec("kalman_py"):
                others["kalman_py"] = kalman_py(type(block).__name__, z)
                peers.agree(work(block, z), others["kalman_py"]())
            ours, *theirs = np.divide(in_turns(partial(work, block, z), *others.values(), rounds=7), STEPS)
            yield faster(f"{name}: {call} (4, 2)", ours, target, **dict(zip(others, theirs, strict=True)))


if __name__ == "__main__":
    show(rows())
