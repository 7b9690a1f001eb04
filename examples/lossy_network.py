"""Tracking a shaft over a network that loses packets, as one pipeline from sensor to estimate.

The shaft swings on a spring that stiffens and softens with each turn. The numbers are illustrative.
Three receivers get the same packets: one knows which were lost, one repeats the last reading, and one
filters the repeated readings as if they were new.
"""

import control
import matplotlib.pyplot as plt
import numpy as np

from pkf_blocks import Dropout, KalmanFilter, Linear, Noise, Parallel, Select
from systems import from_control

STEPS, DT, PERIOD, VARIANCE = 60_000, 0.05, 12, 0.05**2

stiffness = 9 * (1 + 0.4 * np.cos(2 * np.pi * np.arange(PERIOD) / PERIOD))
phases = [control.ss([[0, 1], [-k, -0.6]], [[0], [1]], [1, 0], 0).sample(DT) for k in stiffness]
model = from_control(phases, G=[phase.B for phase in phases], Q=9.0, R=VARIANCE)
angle = model.simulate(STEPS, rng=0).x[:, 0]


def hold():
    return Linear(control.ss([], [], [], 1), missing="hold")


def pipeline(loss):
    network = Noise(VARIANCE, seed=1) >> Dropout(loss, seed=1)
    receivers = Parallel(
        KalmanFilter(model) >> Select(0),
        hold(),
        hold() >> KalmanFilter(model) >> Select(0),
        Select(0),
    )
    return network >> receivers


names = ["Kalman filter with gaps", "last reading", "Kalman filter on held readings"]
losses = np.linspace(0, 0.9, 10)
runs = [pipeline(loss).run(angle, u=0) for loss in losses]
errors = np.array([np.sqrt(np.mean((run[:, :3] - angle[:, None]) ** 2, axis=0)) for run in runs])

print(pipeline(0.7), end="\n\n")
print("RMS error of the angle, in rad")
print("lost", *(f"{name:>32}" for name in names))
for loss, row in zip(losses, errors, strict=True):
    print(f"{loss:4.0%}", *(f"{error:32.4f}" for error in row))

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
shown = np.arange(300, 420)
for i, name in enumerate(names):
    right.plot(100 * losses, errors[:, i], "o-", markersize=4, label=name)
left.plot(shown * DT, angle[shown], color="0.75", linewidth=3, label="true angle")
left.plot(shown * DT, runs[7][shown, 0], color="C0", label="Kalman filter with gaps")
left.plot(shown * DT, runs[7][shown, 3], "k.", label="packets that arrived")
left.set(xlabel="time (s)", ylabel="angle (rad)", title=f"{losses[7]:.0%} of packets lost")
left.margins(y=0.3)
left.legend(fontsize="small", loc="upper center", ncols=2)
right.set(xlabel="packets lost (%)", ylabel="RMS error (rad)", title="The cost of hiding a gap", ylim=0)
right.legend(fontsize="small")
figure.savefig("lossy_network.png", dpi=90)
