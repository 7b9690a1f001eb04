"""Plants that sampling, interpolation, conversion or differencing could misread."""

import control
import numpy as np
import pytest
from numpy import cos, pi, sin
from oracle import close
from plants import even
from scipy.integrate import solve_ivp
from scipy.linalg import companion

import pkf_blocks as pkf
import systems

pytestmark = pytest.mark.filterwarnings("error")
OMEGA = 6 * pi
OSCILLATOR = control.ss([[0, 1], [-(OMEGA**2), -0.04 * OMEGA]], [[0], [1]], [[1, 0]], 0)
SAMPLERS = {
    "function": lambda steps: systems.discretize(lambda t: OSCILLATOR, steps),
    "constant": lambda steps: systems.discretize(OSCILLATOR, steps),
    "pieces": lambda steps: systems.discretize([OSCILLATOR, 2 * OSCILLATOR] * (len(steps) // 2), steps),
    "orbit": lambda steps: systems.linearize(OSCILLATOR, np.zeros((len(steps), 2)), dt=steps),
    "in a loop": lambda steps: systems.discretize(OSCILLATOR, steps).feedback(1e-9),
}


@pytest.mark.parametrize("key", SAMPLERS)
def test_an_aliased_mode_is_a_warning_whose_cure_works(key):
    result = systems.floquet(SAMPLERS[key](even(1, 4)))
    close(result.exponents.real, [-0.02 * OMEGA] * 2, 1e-7)
    with pytest.warns(UserWarning, match="alias a mode.*at least 9 intervals in place of 4"):
        assert result.damping[0] > 0.05
    result = systems.floquet(SAMPLERS[key](even(1, 10)))
    close(result.frequency, [OMEGA * np.sqrt(1 - 0.02**2)] * 2, 1e-7)
    close(result.damping, [0.02] * 2, 1e-7)


@pytest.mark.parametrize("steps", [[0.001, 0.249] * 4, [0.001] * 9 + [0.991]])
def test_bursts_of_short_intervals_do_not_hide_an_aliased_mode(steps):
    with pytest.warns(UserWarning, match="alias a mode"):
        assert abs(systems.floquet(SAMPLERS["constant"](steps)).frequency[0] - OMEGA) > 1


def test_a_model_with_disturbances_still_knows_that_it_aliases():
    model = systems.with_disturbance(systems.discretize(OSCILLATOR, even(1, 4), R=1), drift=1)
    with pytest.warns(UserWarning, match="alias a mode"):
        systems.floquet(model).to_pandas()


def test_a_saved_model_still_knows_that_it_aliases(tmp_path):
    pkf.save(SAMPLERS["function"](even(1, 4)), tmp_path / "model.npz")
    with pytest.warns(UserWarning, match="alias a mode"):
        systems.floquet(pkf.load(tmp_path / "model.npz")).to_pandas()


def blade(t):
    return control.ss([[0, 1], [-1 - 0.4 * cos(t) - 0.3 * sin(2 * t), -0.2]], [[0], [1]], [[1, 0]], 0)


def through(degrees, plant=blade):
    times = np.radians(degrees)
    return systems.interpolate([plant(t) for t in times], 2 * pi, times)


def test_a_wide_gap_is_a_warning():
    with pytest.warns(UserWarning, match="gap of 210 degrees"):
        through([0, 120, 330])
    with pytest.warns(UserWarning, match="gap of 160 degrees"):
        through([0, 50, 100, 150, 200])
    through([0, 125, 236])
    through([0, 120, 330], lambda t: OSCILLATOR)
    close(through([0, 40, 80, 120, 160, 200, 240])(5.0).A, blade(5.0).A, 1e-12)  # its harmonics have run out


@pytest.mark.parametrize(
    ("lag", "order", "gain"), [(3600, 5, 1), (1e5, 3, 1e-9), (1e-6, 4, 1), (1, 2, 1e-20)]
)
def test_a_transfer_function_keeps_its_states_in_any_units(lag, order, gain):
    plant = control.tf([gain * lag**-order], np.poly([-1 / lag] * order))
    model = systems.discretize(plant, [lag / 4] * 2)
    assert model.nstates == order
    t = np.arange(40) / 4
    step = 1 - np.exp(-t) * np.cumprod([np.ones(40), *(t / k for k in range(1, order))], axis=0).sum(axis=0)
    close(model.simulate(40, np.ones(40)).z[:, 0] / gain, step, 1e-9)


def test_a_small_discrete_transfer_function_is_kept_wherever_it_is_taken():
    small, u = control.tf([1e-20], [1, -0.5], 1), np.ones(3)
    for model in (systems.from_control(small, Q=0, R=0), systems.PeriodicSystem(0, 0, 0, 1) * small):
        close(1e20 * model.simulate(3, u).z[:, 0], [0, 1, 1.5])
    close(1e20 * pkf.Linear(small).run(u).ravel(), [0, 1, 1.5])


def test_the_arenstorf_orbit_through_its_close_approach():
    mu, period = 0.012277471, 17.0652165601580

    def rate(t, s, u=None, params=None):
        x, y, dx, dy = s
        earth, moon = (1 - mu) / np.hypot(x + mu, y) ** 3, mu / np.hypot(x - 1 + mu, y) ** 3
        return [dx, dy, x + 2 * dy - earth * (x + mu) - moon * (x - 1 + mu), y - 2 * dx - (earth + moon) * y]

    start, times = [0.994, 0, 0, -2.00158510637908], np.arange(40) * period / 40
    orbit = solve_ivp(rate, (0, period), start, "DOP853", times, rtol=1e-13, atol=1e-13).y.T
    model = systems.linearize(control.nlsys(rate, states=4, inputs=0), orbit, dt=period / 40)
    assert abs(systems.multipliers(model)[0]) == pytest.approx(285.404, abs=1e-3)


def test_a_jump_in_the_plant_is_a_warning():
    def relay(t, x, u, params):
        return [1.0 + 0.5 * np.sign(np.sin(x[0]))]

    period, plant = pi / 1.5 + pi / 0.5, control.nlsys(relay, states=1, inputs=0)
    with pytest.warns(UserWarning, match="inaccurate from row"):
        systems.linearize(plant, [[1.5], [pi + 0.5]], dt=[pi / 1.5, period - pi / 1.5])


@pytest.mark.parametrize("dt", [1e-4, 1e-6])
def test_a_companion_plant_that_is_sampled_fast(dt):
    A = companion(np.poly(-np.arange(1.0, 7)))[::-1, ::-1]
    B, C = np.eye(6)[:, -1:], np.eye(6)[:1]
    model = systems.discretize(control.ss(A, B, C, 0), dt, G=B, noise_density=1e6, R=1e-2 / dt)
    wanted = control.lqe(A, B, C, 1e6, 1e-2)[1]
    scale = np.sqrt(np.outer(wanted.diagonal(), wanted.diagonal()))
    close(systems.steady_state(model).P_pred[0] / scale, wanted / scale, 30 * dt)
