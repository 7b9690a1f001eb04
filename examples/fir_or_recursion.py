"""When does the FIR form beat the recursion? Operation counts beside measured times.

The model and the counts are from Assimakis and Adam, "Steady State Kalman Filter for Periodic Models:
A New Approach" and "FIR implementation of the Steady-State Kalman Filter".
"""

import timeit

import matplotlib.pyplot as plt
import numpy as np

from pkf_blocks import FIRFilter, SteadyStateFilter
from systems import PeriodicSystem

model = PeriodicSystem([0.8, 0.6], C=[2, 1], Q=[2, 5], R=[2, 1])
fir, recursion = FIRFilter(model), SteadyStateFilter(model)
n, m, p, nu = model.nstates, model.noutputs, model.period, fir.nu
per_step = 2 * n**2 + 2 * n * m - n
per_window = (2 * n * m - n) * (nu + 1) * p + n * (p * nu + p - 1)
z = model.simulate(1_000_000, rng=0).z


def seconds(work, *arguments):
    return min(timeit.repeat(lambda: work(*arguments), number=1, repeat=7))


def from_the_start(block, steps):
    block.reset()
    return block.run(z[:steps])


lengths = np.logspace(2, 6, 9).astype(int)
difference = abs(fir.at(z, len(z) - 1) - from_the_start(recursion, len(z))[-1]).max()
recursive = np.array([seconds(from_the_start, recursion, steps) for steps in lengths])
one = recursive / [seconds(fir.at, z, steps - 1) for steps in lengths]
every = recursive / [seconds(from_the_start, fir, steps) for steps in lengths]

figure, ax = plt.subplots(figsize=(7, 4.2), layout="constrained")
ax.loglog(lengths, per_step * lengths / per_window, "C0--", label="the last estimate: operation counts")
ax.loglog(lengths, one, "C0o-", label="the last estimate: measured")
ax.loglog(lengths, [per_step / per_window] * len(lengths), "C1--", label="every estimate: operation counts")
ax.loglog(lengths, every, "C1o-", label="every estimate: measured")
ax.axhline(1, color="0.5", linewidth=0.8)
ax.set(xlabel="samples in the record", ylabel="recursion's cost / FIR's cost", title="Above 1, FIR wins")
ax.legend(fontsize="small")
figure.savefig("fir_or_recursion.png", dpi=80)

print(f"nu = {nu}. A recursive step takes {per_step} operations, and an FIR estimate {per_window}.")
print(f"The two estimates of the last state differ by {difference:.1e}.")
print("Time of the recursion / time of FIR:\n  samples  last estimate  every estimate")
for row in zip(lengths, one, every, strict=True):
    print("{:9,d}  {:13.2f}  {:14.2f}".format(*row))
print(f"For one late estimate, the counts favour FIR from {per_window // per_step + 1} samples on.")
if (one > 1).any():
    print(f"Measured here, it wins from about {lengths[np.argmax(one > 1)]:,}: a call has a fixed cost.")
winner = "the recursion" if every[-1] < 1 else "FIR"
print(f"For every estimate of a long record, {winner} is {max(every[-1], 1 / every[-1]):.1f} times as fast.")
print("Saved fir_or_recursion.png")
