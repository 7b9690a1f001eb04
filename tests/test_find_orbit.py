"""Finding periodic orbits, against published periods and orbits that are known in closed form."""

import control
import numpy as np
import pytest
from numpy import cos, pi, sin
from oracle import close
from scipy.integrate import solve_ivp
from scipy.special import ellipk

import systems
from systems import ModelError


def plant(update, states=2, inputs=0, **params):
    return control.nlsys(update, states=states, inputs=inputs, params=params)


def van_der_pol(t, x, u, params):
    return params.get("sign", 1) * np.array([x[1], params["mu"] * (1 - x[0] ** 2) * x[1] - x[0]])


VAN_DER_POL = plant(van_der_pol, mu=1.0)


@pytest.mark.parametrize("sign", [1, -1])
def test_van_der_pol_and_its_unstable_reversal(sign):
    orbit = systems.find_orbit(VAN_DER_POL, [2.1, 0], 6.3, samples=12, params={"sign": sign})
    assert orbit.period == pytest.approx(6.6632868593, abs=1e-9)
    assert orbit.x.shape == (12, 2) and orbit.dt == orbit.period / 12 and orbit.residual < 1e-10
    model = systems.linearize(VAN_DER_POL, orbit.x, dt=orbit.dt, params={"sign": sign})
    close(np.sort(sign * systems.floquet(model).exponents.real), [-1.0593769948, 0], 1e-8)
    assert orbit.to_pandas().shape == (12, 2) and len(orbit.plot().lines) == 2


def test_a_guess_of_the_whole_path():
    t = np.arange(8) * pi / 4
    orbit = systems.find_orbit(VAN_DER_POL, 2 * np.column_stack([cos(t), -sin(t)]), 6)
    assert orbit.period == pytest.approx(6.6632868593, abs=1e-9) and orbit.x.shape == (50, 2)


def test_a_relaxation_oscillation_from_a_poor_period():
    orbit = systems.find_orbit(VAN_DER_POL, [2, 0], 10, samples=1, params={"mu": 5})
    assert orbit.period == pytest.approx(11.6122306677, abs=1e-8)


def test_units_do_not_matter():
    units = np.array([1e-7, 1e5])
    scaled = plant(lambda t, x, u, p: 1e3 * units * van_der_pol(t, x / units, u, p), mu=1.0)
    assert systems.find_orbit(scaled, [1, 1] * units, 7e-3, samples=1).period == pytest.approx(
        6.6632868593e-3
    )


def test_the_shortest_orbit_of_lorenz_which_is_a_saddle():
    def lorenz(t, x, u, params):
        return [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]]

    orbit = systems.find_orbit(plant(lorenz, 3), [-13.5, -19.5, 27], 1.5, samples=24)
    assert orbit.period == pytest.approx(1.5586522107, abs=1e-9)


def test_a_forced_orbit_that_is_unstable():
    def wobble(t, x, u, params):  # x = (cos t, -sin t) solves it
        return [x[1], 4 * x[0] + x[0] ** 3 - 5 * cos(t) - cos(t) ** 3]

    orbit = systems.find_orbit(plant(wobble), [0.8, 0.1], 2 * pi, samples=8, forced=True)
    t = np.arange(8) * pi / 4
    assert orbit.period == 2 * pi
    close(orbit.x, np.column_stack([cos(t), -sin(t)]), 1e-9)


def test_forcing_by_a_held_input():
    lag = plant(lambda t, x, u, p: u - x, 1, 1)
    orbit = systems.find_orbit(lag, 0, 2.0, [1, -1], samples=2, forced=True)
    close(orbit.x[:, 0], np.tanh(0.5) * np.array([-1, 1]), 1e-10)


def test_one_of_a_family_of_orbits_without_damping():
    orbit = systems.find_orbit(plant(lambda t, x, u, p: [x[1], -sin(x[0])]), [2, 0], 8.0, samples=4)
    energy = orbit.x[:, 1] ** 2 / 4 + sin(orbit.x[:, 0] / 2) ** 2
    close(4 * ellipk(energy), [orbit.period] * 4, 1e-9)
    assert abs(orbit.x[0, 0] - 2) < 0.2


def test_a_rotation_gains_a_turn():
    rotor = plant(lambda t, x, u, p: [x[1], u[0] - 0.5 * x[1] - sin(x[0])], inputs=1)
    orbit = systems.find_orbit(rotor, [0, 3], 2.0, u=1.5, samples=6)
    end = solve_ivp(rotor.dynamics, (0, orbit.period), orbit.x[0], args=([1.5],), rtol=1e-11, atol=1e-11).y[
        :, -1
    ]
    close(end - orbit.x[0], [2 * pi, 0], 1e-8)


DAMPED = plant(lambda t, x, u, p: [x[1], -x[0] - 0.1 * x[1]])
FORCED = plant(lambda t, x, u, p: [x[1], cos(t) - x[0] - x[1]])


@pytest.mark.parametrize(
    ("system", "x0", "options", "message"),
    [
        (VAN_DER_POL, [0, 0], {}, "only an equilibrium"),
        (plant(lambda t, x, u, p: [x[1], -sin(x[0])]), [2 * pi, 0], {}, "only an equilibrium"),
        (DAMPED, [1, 0], {}, "only an equilibrium"),
        (DAMPED, [1, 0], {"forced": True}, "only an equilibrium"),
        (plant(lambda t, x, u, p: [1 + 0.1 * x[0]], 1), [1], {}, "No orbit|equilibrium"),
        (FORCED, [1, 0], {}, "Pass forced=True"),
        (FORCED, [1, 0], {"forced": True}, "does not repeat after period=6"),
        (
            plant(lambda t, x, u, p: [1.0]),
            [1, 0],
            {},
            r"At x0, the plant's update function returned shape \(1,\)",
        ),
        (control.nlsys(van_der_pol, states=2, dt=1), [2, 0], {}, "needs a continuous plant"),
    ],
)
def test_refusals(system, x0, options, message):
    with pytest.raises(ModelError, match=message):
        systems.find_orbit(system, x0, 6.0, samples=4, **options)
