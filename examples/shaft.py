"""The angle and speed of a shaft whose speed drifts, from one vibration sensor and no encoder.

The sensor reads the unbalance, a sinusoid at the shaft's angle. A periodic linear model assumes the nominal
speed, so it can only follow the drift as a wandering phase, and lags. The nonlinear model has the speed as a
state. The numbers are illustrative.
"""

import control
import matplotlib.pyplot as plt
import numpy as np

import pkf_blocks as pkf
import systems

DT, STEPS, NOMINAL, NOISE = 0.005, 1200, 10.0, 0.3  # s, samples, Hz, of an amplitude of 1
time, rng = DT * np.arange(STEPS), np.random.default_rng(0)
speed = NOMINAL + 0.8 * np.sin(time / 1.1) * (time / time[-1]) ** 0.5
angle = 2 * np.pi * DT * (np.cumsum(speed) - speed)
z = np.cos(angle) + rng.normal(0, NOISE, STEPS)

shaft = control.nlsys(
    lambda t, x, u, params: [x[0] + 2 * np.pi * DT * x[1], x[1], x[2]],
    lambda t, x, u, params: x[2] * np.cos(x[0]),
    states=["angle", "speed", "amplitude"],
    outputs="vibration",
    dt=DT,
)
model = systems.NonlinearModel(shaft, Q=np.diag([0, 2e-4, 1e-7]), R=NOISE**2)
start = {"x0": [0, NOMINAL, 0.8], "P0": np.diag([0.5, 0.2, 0.3]) ** 2, "method": "unscented"}
filtered, smoothed = pkf.estimate(model, z, **start), pkf.smooth(model, z, **start)

# The linear model: the two coefficients of a sinusoid at the nominal speed, each a random walk.
nominal = 2 * np.pi * NOMINAL * time
waves = np.column_stack([np.cos(nominal), -np.sin(nominal)])[: round(1 / (NOMINAL * DT)), None]
linear = systems.PeriodicSystem(np.eye(2), C=waves, Q=5e-3, R=NOISE**2, dt=DT)
phasor = pkf.KalmanFilter(linear, [0.8, 0], 0.25).run(z) @ [1, 1j]

angles = {
    "linear, at the nominal speed": nominal + np.angle(phasor),
    "unscented filter": filtered.x_filt[:, 0],
    "unscented smoother": smoothed.x_smooth[:, 0],
}
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
for (name, found), color in zip(angles.items(), ["0.7", "C1", "C0"], strict=True):
    error = np.degrees(np.angle(np.exp(1j * (found - angle))))
    print(f"{name:>29}: RMS error of the angle {np.sqrt(np.mean(error**2)):4.1f} degrees")
    right.plot(time, error, color=color, linewidth=1, label=name)
right.set(xlabel="time (s)", ylabel="error (degrees)", title="The angle")
right.legend(fontsize="small", loc="upper left")

found, spread = smoothed.x_smooth[:, 1], 2 * np.sqrt(smoothed.P_smooth[:, 1, 1])
left.plot(time, filtered.x_filt[:, 1], color="C1", linewidth=1, label="unscented filter")
left.plot(time, found, color="C0", label="unscented smoother, with 95% band")
left.fill_between(time, found - spread, found + spread, color="C0", alpha=0.2, linewidth=0)
left.plot(time, speed, "k--", linewidth=1, label="true")
left.set(xlabel="time (s)", ylabel="speed (Hz)", title="The speed")
left.legend(fontsize="small", loc="lower left")
figure.savefig("shaft.png", dpi=90)
