"""Sensors at 40, 10 and 1 Hz, fused in a closed loop by periodic LQG.

A vehicle must hold its place against gusts. It has an accelerometer, a wheel-speed sensor and a GPS.
"""

import control
import matplotlib.pyplot as plt
import numpy as np

import pkf_blocks as pkf
import systems

states = ["position", "speed", "acceleration"]
dynamics = [[0, 1, 0], [0, 0, 1], [0, 0, -2]]  # the drive lags the command by half a second
sensors = np.eye(3)[::-1]
vehicle = control.ss(dynamics, [[0], [0], [2]], sensors, 0, states=states, outputs=["imu", "wheel", "gps"])
Q, R = np.diag([1e-4, 1e-4, 1e-2]), np.diag([0.04, 0.01, 0.04])
model = systems.multirate(vehicle.sample(1 / 40), every=[1, 4, 40], Q=Q, R=R)

# The filter's gains repeat every 40 steps. The regulator is designed apart, as if x were known.
design = systems.steady_state(model)
regulator = systems.lqr(model, Q=np.diag([10, 1, 0]), R=1)
estimator = pkf.SteadyStateFilter(model)

long = pkf.simulate_loop(model, estimator, regulator, steps=40_000, rng=0)
measured = np.sqrt(((long.x - long.xhat) ** 2).mean(axis=0))
predicted = np.sqrt(design.P_filt.mean(axis=0).diagonal())
print(f"Period {model.period}. RMS error of the estimate over 1,000 s in closed loop:")
print(f"{'':14}{'measured':>10}{'predicted':>11}{'one reading':>13}")
for name, *figures in zip(states, measured, predicted, np.sqrt(R.diagonal()[::-1]), strict=True):
    print("{:14}{:10.3f}{:11.3f}{:13.3f}".format(name, *figures))

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), width_ratios=[3, 2], layout="constrained")
pkf.simulate_loop(model, estimator, regulator, steps=400, rng=1, x0=[2, 0, 0]).plot(left)
left.set(title="Returning from an unknown 2 m offset", xlabel="time (s)")
error = (long.x - long.xhat)[:, 0].reshape(-1, model.period)
right.plot(np.sqrt(design.P_filt[:, 0, 0]), label="steady_state")
batches = (error**2).reshape(25, -1, model.period).mean(axis=1)  # of 40 s each, so nearly independent
rms = np.sqrt(batches.mean(axis=0))
spread = batches.std(axis=0, ddof=1) / np.sqrt(len(batches)) / rms
right.errorbar(
    range(model.period), rms, spread, fmt=".", linewidth=0.5, label="simulated, ± 2 standard errors"
)
right.set(title="Position error between GPS fixes", xlabel="phase", ylabel="RMS error (m)")
right.legend(fontsize="small", loc="upper left")
figure.savefig("multirate_loop.png", dpi=90)
