"""Attitude of a satellite from three gyros and a slit star sensor.

The problem is from Flamm, "A new shift-invariant representation for periodic linear systems", sections 2
and 6. The paper gives no numbers, so those here are illustrative. Units are arcseconds and seconds.
"""

import control
import matplotlib.pyplot as plt
import numpy as np

import systems
from pkf_blocks import SteadyStateFilter

ORBIT_RATE = 2 * np.pi / 6000  # rad/s, about the body's y axis
STAR_INTERVAL, SLIT_INTERVAL = 60.0, 2.0
ELEVATION = np.radians(4)  # of the stars, alternately above and below the orbit plane
SLIT_TILTS = np.radians([-30, 0, 30])
ANGLE_WALK, BIAS_WALK, SENSOR_NOISE = 0.1, 2e-4, 5.0  # arcsec/s^0.5, arcsec/s^1.5, arcsec
STATES = ["roll", "pitch", "yaw", "bias x", "bias y", "bias z"]


def sightings():
    """One row of C for each of the six phases: (N_j x S)' for slit normal N_j and star S."""
    ahead = np.array([1.0, 0, 0])  # the stars drift through the field along x
    rows = []
    for elevation in (ELEVATION, -ELEVATION):
        star = np.array([0, np.sin(elevation), -np.cos(elevation)])  # near the zenith
        for tilt in SLIT_TILTS:
            normal = np.cos(tilt) * ahead + np.sin(tilt) * np.cross(ahead, star)
            rows.append([[*np.cross(normal, star), 0, 0, 0]])
    return rows


def satellite(gyro_noise=1.0):
    """d(angles)/dt = -rate x angles - biases + white noise, and the biases walk at random."""
    turning = ORBIT_RATE * np.array([[0, 0, 1], [0, 0, 0], [-1, 0, 0]])
    F = np.block([[-turning, -np.eye(3)], [np.zeros((3, 6))]])
    return systems.discretize(
        control.ss(F, np.zeros((6, 0)), np.eye(6), np.zeros((6, 0)), states=STATES),
        [SLIT_INTERVAL, SLIT_INTERVAL, STAR_INTERVAL - 2 * SLIT_INTERVAL] * 2,
        noise_density=gyro_noise**2 * np.diag([ANGLE_WALK**2] * 3 + [BIAS_WALK**2] * 3),
        C=sightings(),
        R=SENSOR_NOISE**2,
        outputs=["slit"],
    )


def attitude_error(P):
    """Root mean square, over the phases, of the length of the attitude error."""
    return np.sqrt(np.trace(P[:, :3, :3], axis1=1, axis2=2).mean())


def print_rows(labels, rows):
    print(" " * 12 + "".join(f"{state:>11}" for state in STATES))
    for label, row in zip(labels, rows, strict=True):
        print(f"{label:12}" + "".join(f"{value:11.3g}" for value in row))


model = satellite()
design = systems.steady_state(model)
print("All numbers are illustrative. Steady filter gains:")
print_rows([f"phase {k}" for k in range(6)], design.filter_gain[:, :, 0])
print(f"The slowest error shrinks to {abs(design.multipliers[0]):.3f} of itself every two stars.")

# Every run starts from a known state, so the errors are read in the last cycle, once they have built up.
runs, steps, rng = 1000, 900, np.random.default_rng(0)
records = [model.simulate(steps, rng=rng) for _ in range(runs)]
estimates = SteadyStateFilter(model).run_many(np.array([record.z for record in records]))
errors = np.array([record.x[-6:] for record in records]) - estimates[:, -6:]
measured = np.sqrt(np.mean(errors**2, axis=0))
predicted = np.sqrt(np.diagonal(design.P_filt, axis1=1, axis2=2))
print(f"\nRMS error after the last slit (arcsec, arcsec/s), from theory and from {runs} runs:")
print_rows(["theory", "Monte Carlo"], [predicted[-1], measured[-1]])
print(
    f"Largest difference in any state and phase: {np.abs(measured / predicted - 1).max():.1%}; "
    f"the standard error of each is {(2 * runs) ** -0.5:.1%}."
)

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
for i, state in enumerate(STATES[:3]):
    left.plot(predicted[:, i], color=f"C{i}", label=state)
    left.plot(measured[:, i], "o", color=f"C{i}", fillstyle="none")
left.set(xlabel="phase", ylabel="RMS error (arcsec)", title="Theory (lines) and Monte Carlo", ylim=0)
left.legend()

# Tuning: run the gains designed for one level of gyro noise on gyros with another.
assumed = 2.0 ** np.linspace(-4, 4, 33)
designs = [systems.steady_state(satellite(level)) for level in assumed]
penalties = []
for level, color in ((0.25, "C4"), (1, "C5"), (4, "C6")):
    truth = satellite(level)
    real = np.array([attitude_error(systems.error_covariance(truth, each).P_filt) for each in designs])
    right.loglog(assumed, real, color=color, label=f"true noise {level} times nominal")
    right.plot(assumed[real.argmin()], real.min(), "o", color=color)
    penalties.append(real / real.min())
right.set(xlabel="assumed gyro noise / nominal", ylabel="RMS attitude error (arcsec)", title="Noise tuning")
right.legend()
worst = np.max(penalties, axis=0)
print(
    f"\nFor gyro noise of 0.25, 1 or 4 times nominal, designing for {assumed[worst.argmin()]:.2f} times "
    f"nominal keeps the attitude error within {worst.min() - 1:.0%} of the best possible."
)
figure.savefig("satellite.png", dpi=90)
