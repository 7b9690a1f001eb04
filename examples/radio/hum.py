"""Recover a weak signal from under mains hum, in GNU Radio.

A probe sampled at 1 kHz picks up 50 Hz hum, with its third and fifth harmonics, far stronger than the
signal. The hum's amplitude and phase wander, and the link drops bursts of samples, after which a notch
filter would ring. This script designs the filter and simulates a recording; hum.grc does the work::

    python hum.py && grcc -o . hum.grc && python hum_flowgraph.py && python hum.py
"""

from pathlib import Path

import numpy as np
from scipy.linalg import block_diag

import pkf_blocks as pkf
import systems

RATE, MAINS, SAMPLES = 1000, 50, 60_000

# The signal is a 4 Hz resonance. Each harmonic of the hum has two amplitudes, read through a periodic C.
turn, decay = 2 * np.pi * 4 / RATE, 0.995
resonance = [[2 * decay * np.cos(turn), -(decay**2)], [1, 0]]
angles = 2 * np.pi * MAINS / RATE * np.outer(np.arange(RATE // MAINS), [1, 3, 5])
probe = np.column_stack([np.ones(len(angles)), np.zeros(len(angles)), np.cos(angles), np.sin(angles)])
model = systems.PeriodicSystem(
    block_diag(resonance, np.eye(6)),
    C=probe[:, None],
    Q=np.diag([1e-5, 0, *[1e-4] * 6]),
    R=0.1**2,
    dt=1 / RATE,
)
pkf.save(pkf.KalmanFilter(model, P0=1e4) >> pkf.Select(0), "hum.npz")

record = model.simulate(SAMPLES, x0=[0, 0, 90, 25, 10, 80, -20, 5], rng=1)
signal, z = record.x[:, 0], record.z[:, 0]
z[np.arange(SAMPLES) % 1013 > 992] = np.nan  # 20 samples are lost each second
z.astype(np.float32).tofile("probe.f32")
print(f"The signal is {signal.std():.2f} rms, under {np.nanstd(z):.0f} rms of hum.")

if Path("signal.f32").exists():
    error = np.fromfile("signal.f32", np.float32) - signal
    print(f"After the first second, the flowgraph recovered it to {error[RATE:].std():.3f} rms.")
