"""A car's track from a gyro and a GPS that report at their own times, through 20 s without GPS.

The gyro is the input, and has a bias. The GPS gives position, speed and course, which wraps at pi. Two noise
levels are fitted to the start of the drive. The drive is simulated, and its numbers are illustrative.
"""

import control
import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import cumulative_trapezoid

import pkf_blocks as pkf
import systems

END, OUTAGE, BIAS = 80, (40, 60), 0.02  # s, s, rad/s
rng = np.random.default_rng(1)

# The true drive, on a fine grid.
fine = np.linspace(0, END, 8001)
turn = 0.04 + 0.2 * np.sin(fine / 5)
speed = 11 + np.cumsum(rng.normal(0, np.sqrt(0.1 * 0.01), len(fine)))  # a random walk of density 0.1
heading = 1.5 + cumulative_trapezoid(turn, fine, initial=0)
east, north = (cumulative_trapezoid(speed * f(heading), fine, initial=0) for f in (np.cos, np.sin))

# The log has a row for each report of either sensor. The gyro's reading is held until its next one.
gyro_times = np.arange(0, END, 0.25) + rng.uniform(0, 0.05, 4 * END)
gps_times = np.arange(0.1, END, 1.0) + rng.uniform(0, 0.1, END)
gps_times = gps_times[(gps_times < OUTAGE[0]) | (gps_times > OUTAGE[1])]
times = np.sort(np.append(gyro_times, gps_times))
truth = np.column_stack([np.interp(times, fine, signal) for signal in (east, north, speed, heading)])
gyro = np.interp(gyro_times + 0.125, fine, turn) + BIAS + rng.normal(0, 0.01, len(gyro_times))
u = gyro[np.searchsorted(gyro_times, times, "right") - 1]
z = truth + rng.normal(0, [2, 2, 0.2, 0.03], truth.shape)
z[:, 3] = np.angle(np.exp(1j * z[:, 3]))
z[~np.isin(times, gps_times)] = np.nan


def motion(t, x, u, params):
    _, _, speed, heading, bias = x
    return [speed * np.cos(heading), speed * np.sin(heading), 0, u[0] - bias, 0]


labels = ["east", "north", "speed", "course"]
car = control.nlsys(
    motion, lambda t, x, u, params: x[:4], states=[*labels, "bias"], inputs="gyro", outputs=labels
)


def build(params):
    acceleration, fix = np.exp(params)
    density, R = np.diag([0, 0, acceleration, 0.01**2 / 4, 1e-9]), np.diag([fix, fix, 0.2**2, 0.03**2])
    return systems.NonlinearModel(car, dt=0.25, noise_density=density, R=R, angles="course")


x0, P0, early = [*z[~np.isnan(z[:, 0])][0], 0], np.diag([10, 10, 1, 0.2, 0.05]) ** 2, times < 20
fit = pkf.fit(build, np.log([0.2, 3]), z[early], u[early], x0, P0, times=times[early])
print(f"Fitted error of a fix: {np.exp(fit.params[1] / 2):.1f} m, where the truth is 2 m")

filtered, smoothed = pkf.estimate(fit, z, u, times=times), pkf.smooth(fit, z, u, times=times)
tracks = {"filtered": (filtered.x_filt, filtered.P_filt), "smoothed": (smoothed.x_smooth, smoothed.P_smooth)}
bias, doubt = filtered.x_filt[-1, 4], 2 * np.sqrt(filtered.P_filt[-1, 4, 4])
print(f"Gyro bias: {bias:.4f} +- {doubt:.4f} rad/s, where the truth is {BIAS}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
blind = (times > OUTAGE[0]) & (times < OUTAGE[1])
left.plot(*truth[blind, :2].T, color="0.85", linewidth=9, label="no GPS")
left.plot(*z[:, :2].T, "k.", markersize=3, label="GPS fixes")
right.axvspan(*OUTAGE, color="0.92")
for (name, (x, P)), color in zip(tracks.items(), ["C1", "C0"], strict=True):
    error, expected = (
        np.hypot(*(x - np.pad(truth, ((0, 0), (0, 1))))[:, :2].T),
        np.sqrt(P[:, 0, 0] + P[:, 1, 1]),
    )
    print(f"No GPS, {name}: off by up to {error[blind].max():.1f} m; expected {expected[blind].max():.1f} m")
    left.plot(*x[:, :2].T, color=color, linewidth=1.2, label=name)
    right.plot(times, error, color=color, label=name)
    right.plot(times, 2 * expected, "--", color=color, linewidth=1, label="twice its expected error")
left.set(xlabel="east (m)", ylabel="north (m)", title="The drive")
left.axis("equal")
left.legend(fontsize="small")
right.set(xlabel="time (s)", ylabel="position error (m)", title="20 s without GPS", ylim=0)
right.legend(fontsize="small", loc="upper left")
figure.savefig("drive.png", dpi=90)
