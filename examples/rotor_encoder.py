"""The unbalance of a rotor whose speed varies, with the phase from an encoder.

A probe samples the shaft's deflection at a fixed rate. Unbalance and ovality show once and twice in each
turn, so C is periodic in the shaft's angle and not in time. The numbers are illustrative.
"""

import matplotlib.pyplot as plt
import numpy as np

from pkf_blocks import estimate
from systems import PeriodicSystem

RATE, SECONDS, MARKS, NOISE = 2560, 8, 128, 20.0  # Hz, s, encoder marks in a turn, micrometres


def harmonics(angle):
    return np.stack([np.cos(angle), np.sin(angle), np.cos(2 * angle), np.sin(2 * angle)], axis=-1)


# 20 turns a second would be one mark a sample. The speed holds that for 2 s, and then wanders.
time = np.arange(RATE * SECONDS) / RATE
speed = 20 + 4 * np.sin(np.pi * np.maximum(time - 2, 0) / 4)
turns = (np.cumsum(speed) - speed[0] + 10) / RATE
encoder = np.floor(turns * MARKS).astype(int) % MARKS

truth = np.tile([30.0, 10.0, 8.0, -5.0], (len(time), 1))
truth[time >= 5, :2] += [15.0, 20.0]  # a balance weight comes off
noise = NOISE * np.random.default_rng(0).standard_normal(len(time))
z = (harmonics(2 * np.pi * turns) * truth).sum(axis=1) + noise

C = harmonics(2 * np.pi * (np.arange(MARKS) + 0.5) / MARKS)[:, None, :]
model = PeriodicSystem(np.eye(4), C=C, Q=0.005, R=NOISE**2, dt=1 / RATE)
results = {
    "phase from the encoder": estimate(model, z, P0=1e4, phase=encoder),
    "phase by counting samples": estimate(model, z, P0=1e4),
}

figure, (top, bottom) = plt.subplots(
    2, figsize=(8, 4.6), sharex=True, height_ratios=[1, 2.2], layout="constrained"
)
top.plot(time, 60 * speed, color="0.3")
top.set(ylabel="speed (rpm)")
bottom.plot(time, np.hypot(*truth[:, :2].T), color="0.75", linewidth=4, label="true")
for name, result in results.items():
    error = np.hypot(*(result.x_filt - truth)[time >= 1, :2].T)
    print(f"{name:26} RMS error of the unbalance {np.sqrt(np.mean(error**2)):5.1f} micrometres")
    bottom.plot(time, np.hypot(*result.x_filt[:, :2].T), label=name)
bottom.set(xlabel="time (s)", ylabel="unbalance (µm)", ylim=(0, 70))
bottom.legend(fontsize="small", loc="upper center", ncols=3)
figure.savefig("rotor_encoder.png", dpi=90)
