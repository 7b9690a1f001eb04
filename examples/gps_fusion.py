"""A car's position from GPS fixes of varying accuracy, a wheel sensor and a compass, through a tunnel.

The wheel sensor and the compass report ten times a second, and the GPS once, with the accuracy of each fix.
The wheel sensor reads 4% high, which the filter learns while it has fixes. Nothing is known at the start.
The numbers are illustrative.
"""

import matplotlib.pyplot as plt
import numpy as np

from pkf_blocks import KalmanFilter, Select, Unwrap
from systems import PeriodicSystem

DT, STEPS, TUNNEL = 0.1, 1800, (100, 140)
rng, time = np.random.default_rng(0), np.arange(STEPS) * DT

# The drive. Headings are clockwise from north, so the compass jumps between 0 and 360 degrees.
heading, speed = 20 + 70 * np.sin(time / 14), 12 + 3 * np.sin(time / 9)
moves = DT * speed[:, None] * np.column_stack([np.sin(np.radians(heading)), np.cos(np.radians(heading))])
position = np.cumsum(moves, axis=0) - moves + [4000, 2500]

wheel = 1.04 * speed + rng.normal(0, 0.3, STEPS)
compass = (heading + rng.normal(0, 3, STEPS)) % 360
accuracy = np.where((time > 40) & (time < 70), 25.0, 3.0) * rng.lognormal(0, 0.3, STEPS)  # tall buildings
outage = (time >= TUNNEL[0]) & (time < TUNNEL[1])
accuracy[outage | (np.arange(STEPS) % 10 > 0)] = np.nan
gps = position + accuracy[:, None] * rng.normal(size=(STEPS, 2))

# The heading and its rate, from a compass made continuous.
turning = PeriodicSystem([[1, DT], [0, 1]], C=[1, 0], Q=np.diag([0, 0.1]), R=3**2, dt=DT)
course = (Unwrap(period=360) >> KalmanFilter(turning, P0="diffuse") >> Select(0)).run(compass)[:, 0]

# East, north and the wheel sensor's scale. Each step moves by scale * reading, so it has its own A.
model = PeriodicSystem(np.eye(3), C=np.eye(2, 3), Q=np.diag([0.02, 0.02, 1e-9]), R=10**2, dt=DT)


def track(own_accuracy):
    kalman = KalmanFilter(model, x0=[0, 0, 1], P0=np.diag([np.inf, np.inf, 0.1**2]))
    estimates, spread, A = np.empty((STEPS, 3)), np.empty(STEPS), np.eye(3)
    for k, angle in enumerate(np.radians(course)):
        estimates[k] = kalman.correct(gps[k], R=accuracy[k] ** 2 if own_accuracy else None)
        spread[k] = np.sqrt(np.trace(kalman.P[:2, :2]))
        A[:2, 2] = DT * wheel[k] * np.sin(angle), DT * wheel[k] * np.cos(angle)
        kalman.predict(A=A)
    return estimates, spread


(fused, spread), (plain, _) = track(True), track(False)
tracks = {"GPS fixes": gps, "one accuracy for all fixes": plain, "each fix's own accuracy": fused}
errors = {name: np.hypot(*(found[:, :2] - position).T) for name, found in tracks.items()}
for name, error in errors.items():
    print(f"{name:>28}: RMS error {np.sqrt(np.nanmean(error**2)):5.1f} m")
last = np.flatnonzero(outage)[-1]
off = np.hypot(*(fused[last, :2] - position[last]))
print(f"At the tunnel's end: off by {off:.1f} m, where {spread[last]:.1f} m is expected")
print(f"The wheel sensor reads {1 / fused[-1, 2] - 1:.1%} high")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8), width_ratios=[2, 3], layout="constrained")
left.plot(*position[outage].T, color="0.85", linewidth=9, label="tunnel")
left.plot(*gps.T, "k.", markersize=3, label="GPS fixes")
left.plot(*fused[:, :2].T, color="C0", label="estimate")
left.set(xlabel="east (m)", ylabel="north (m)", title="The drive")
left.axis("equal")
left.legend(fontsize="small", loc="upper left")
right.axvspan(*TUNNEL, color="0.92")
right.fill_between(time, 0, 2 * spread, color="C0", alpha=0.2, linewidth=0, label="twice the expected error")
for (name, error), style in zip(errors.items(), ["k.", "C1-", "C0-"], strict=True):
    right.plot(time, error, style, markersize=3, label=name)
right.set(xlabel="time (s)", ylabel="position error (m)", title="Poor fixes, then none", ylim=(0, 40))
right.legend(fontsize="small", loc="upper right")
figure.savefig("gps_fusion.png", dpi=90)
