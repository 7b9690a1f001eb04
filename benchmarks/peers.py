"""The benchmark models, and each peer set up at its best to filter them from x0 = 0, P0 = I."""

import numpy as np

from systems import PeriodicSystem


def problem(n, m, p, steps, missing=0.0, inputs=0):
    """A random stable model with diagonal R, which lets statsmodels use either mode, and a record of it."""
    rng = np.random.default_rng(0)
    A = 0.95 * np.linalg.qr(rng.normal(size=(p, n, n)))[0]
    root = rng.normal(size=(p, n, n)) / np.sqrt(n)
    R = rng.uniform(0.5, 1.5, (p, m, 1)) * np.eye(m)
    model = PeriodicSystem(A, C=rng.normal(size=(p, m, n)), Q=root @ root.mT + 0.1 * np.eye(n), R=R)
    z = model.simulate(steps, rng=rng).z
    if inputs:
        model = PeriodicSystem(A, rng.normal(size=(p, n, inputs)), model.C, Q=model.Q, R=R)
    z[rng.random(z.shape) < missing] = np.nan
    return model, z


def agree(ours, theirs):
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-8 * np.abs(theirs).max())


def set_up(peer, model, steps, R):
    """statsmodels and ssfortran take a copy of each matrix that varies for every sample, time last."""
    n, phases = model.nstates, np.arange(steps if model.period > 1 else 1) % model.period
    for name, key in {"transition": "A", "design": "C", "state_cov": "Q", "obs_cov": "R"}.items():
        values = R if key == "R" and R is not None else getattr(model, key)[phases]
        peer[name] = np.asfortranarray(np.moveaxis(values, 0, -1) if len(values) > 1 else values[0])
    peer["selection"] = np.eye(n)
    peer.initialize_known(np.zeros(n), np.eye(n))
    return peer


def ssfortran_modes(model, z, R=None):
    import ssfortran

    for method in (ssfortran.FILTER_CONVENTIONAL, ssfortran.FILTER_UNIVARIATE):
        peer = set_up(ssfortran.Representation(z, model.nstates), model, len(z), R)
        peer.filter_method = method
        yield peer


def statsmodels_modes(model, z, R=None):
    """A smoother in the conventional mode and one in the univariate mode."""
    from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

    for univariate in (False, True):
        peer = KalmanSmoother(model.noutputs, model.nstates, model.nstates)
        peer.bind(z)
        set_up(peer, model, len(z), R)
        peer.filter_univariate = univariate
        yield peer


def statsmodels_filter(peer):
    """Its compiled filter, storing nothing and skipping the results object. Returns the last estimate."""
    from statsmodels.tsa.statespace.kalman_filter import MEMORY_CONSERVE

    return np.array(peer._filter(conserve_memory=MEMORY_CONSERVE).filtered_state)[:, -1]


def statsmodels_smoother(peer):
    """Its compiled passes, for the states and their covariances only."""
    peer.set_smoother_output(0, smoother_state=True, smoother_state_cov=True)
    peer._filter()
    smoother = peer._smooth()
    return np.asarray(smoother.smoothed_state).T, np.asarray(smoother.smoothed_state_cov).T


def dynamax_filter(model, z):
    """Jitted, in float64, returning only the means."""
    import jax

    jax.config.update("jax_enable_x64", True)
    from dynamax.linear_gaussian_ssm.inference import lgssm_filter, make_lgssm_params

    n, phases, samples = model.nstates, np.arange(len(z)) % model.period, jax.numpy.asarray(z)
    C, R = (jax.numpy.asarray(M[phases]) for M in (model.C, model.R))
    A, Q = (jax.numpy.asarray(M[phases - 1]) for M in (model.A, model.Q))  # its A[t] leads into step t
    zeros = [jax.numpy.zeros(shape) for shape in (n, (n, 0), z.shape[1], (z.shape[1], 0))]
    params = make_lgssm_params(zeros[0], jax.numpy.eye(n), A, Q, C, R, *zeros)
    means = jax.jit(lambda params, samples: lgssm_filter(params, samples).filtered_means)
    return lambda: means(params, samples).block_until_ready()


def filterpy_steps(model, z, u=None, R=None):
    """It takes a sample whole or not at all, so a record for it has only whole gaps."""
    from filterpy.kalman import KalmanFilter

    peer = KalmanFilter(model.nstates, model.noutputs)
    phases = list(zip(model.A, model.B, model.C, model.Q, model.R, strict=True))
    samples = [None if np.isnan(sample).all() else sample for sample in z]

    def steps():
        peer.x, peer.P = np.zeros(model.nstates), np.eye(model.nstates)
        for t, sample in enumerate(samples):
            A, B, C, Q, noise = phases[t % len(phases)]
            peer.update(sample, noise if R is None else R[t], C)
            estimate = peer.x
            peer.predict(None if u is None else u[t], B, A, Q)
        return estimate

    return steps


def fast_kalman(model):
    """Makes fresh filters of a constant model. They predict first, so only late estimates agree."""
    import kalman

    def fresh():
        peer = kalman.LinearKalmanFilter(model.nstates, model.noutputs)
        peer.F, peer.H, peer.Q, peer.R = (M[0].ravel().tolist() for M in (model.A, model.C, model.Q, model.R))
        peer.x, peer.P = [0.0] * model.nstates, np.eye(model.nstates).ravel().tolist()
        return peer

    return fresh


def simdkalman_bank(model, z):
    import simdkalman

    n, peer = model.nstates, simdkalman.KalmanFilter(model.A[0], model.Q[0], model.C[0], model.R[0])
    wanted = {"filtered": True, "smoothed": False, "covariances": False, "observations": False}
    return peer.compute(z, 0, np.zeros(n), np.eye(n), **wanted).filtered.states.mean
