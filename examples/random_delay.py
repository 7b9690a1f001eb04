"""Nakamori's three figures, redrawn with the corrected estimator.

S. Nakamori, "Design of RLS Wiener Smoother and Filter from Randomly Delayed Observations in Linear
Discrete-Time Stochastic Systems". The signal is known by its covariances alone.
"""

import matplotlib.pyplot as plt
import numpy as np

from pkf_blocks import FixedLagSmoother, RandomDelay, RandomDelayFilter
from systems import from_covariance

STEPS = 40_000


def signal_model(deviation):
    return from_covariance([[0, 1], [0.8, 0.1]], [1, 0], [[0.25, 0.125], [0.125, 0.25]], deviation**2)


def trial(model, probability):
    """The signal, and what arrives of its noisy samples."""
    record = model.simulate(STEPS, rng=0)
    return record.x[:, 0], RandomDelay(probability, seed=1).run(record.z)


def squared_error(block, signal, received):
    estimates = block.run(received)[block.lag :, 0]
    return np.mean((estimates - signal[: len(estimates)])[100:] ** 2)


def errors(model, probability, lag):
    """Mean squared errors: in theory, by Monte Carlo, and of a Kalman estimator that ignores the delay."""
    data, block = trial(model, probability), RandomDelayFilter(model, probability, lag)
    measured = squared_error(block, *data)
    block.correct(0.0)
    return block.P[0, 0], measured, squared_error(FixedLagSmoother(model, lag), *data)


def draw(ax, x, table, label):
    (line,) = ax.plot(x, table[:, 0], label=label)
    ax.plot(x, table[:, 1], "o", color=line.get_color(), markersize=4)
    ax.plot(x, table[:, 2], ":", color=line.get_color())


figure, (path, by_probability, by_lag) = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
model, tables = signal_model(0.3), []
signal, received = trial(model, 0.1)
path.plot(received[100:180], ".", color="0.6", label="received")
path.plot(signal[100:180], label="signal")
path.plot(RandomDelayFilter(model, 0.1, lag=5).run(received)[105:185, 0], label="smoothed, lag 5")
path.set(xlabel="step", title="Delay probability 0.1, noise deviation 0.3")

probabilities = np.linspace(0, 1, 11)
for lag, label in [(0, "filter"), (2, "lag 2")]:
    tables.append(np.array([errors(model, probability, lag) for probability in probabilities]))
    draw(by_probability, probabilities, tables[-1], label)
by_probability.set(xlabel="delay probability", ylabel="mean squared error", title="Noise deviation 0.3")

for deviation in (0.1, 0.3, 0.5, 0.7):
    tables.append(np.array([errors(signal_model(deviation), 0.1, lag) for lag in range(11)]))
    draw(by_lag, range(11), tables[-1], f"noise deviation {deviation}")
by_lag.set(xlabel="lag", ylabel="mean squared error", title="Delay probability 0.1", ylim=(0, 0.18))

for ax in (path, by_probability, by_lag):
    ax.legend(fontsize="small", ncols=2)
figure.supxlabel("Lines: theory. Dots: Monte Carlo. Dotted: a Kalman estimator that ignores the delay.")
figure.savefig("random_delay.png", dpi=80)

print("Mean squared error of the filter, noise deviation 0.3")
print("probability  theory  Monte Carlo  ignoring the delay")
for probability, row in list(zip(probabilities, tables[0], strict=True))[::2]:
    print("{:11.1f}  {:.4f}  {:11.4f}  {:18.4f}".format(probability, *row))
worst = max(np.abs(table[:, 1] / table[:, 0] - 1).max() for table in tables)
print(f"Over all curves, Monte Carlo is within {worst:.1%} of theory. Saved random_delay.png")
