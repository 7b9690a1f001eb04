"""Fit a periodic model to monthly sea temperatures, with some readings hidden, and recover them."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from pkf_blocks import KalmanFilter, fit_parma, smooth

data = Path(__file__).resolve().parent / "data" / "el_nino.csv"
year, month, truth = np.loadtxt(data, delimiter=",", skiprows=1, unpack=True)
time, phase = year + (month - 0.5) / 12, np.arange(len(truth)) % 12

# Hide four months in every 23, so that the outages move through the seasons. NaN marks a gap.
hidden = np.arange(len(truth)) % 23 >= 19
z = np.where(hidden, np.nan, truth)

print("Fitting a periodic AR(2). The first run also compiles the kernels, which are then kept on disk.")
model = fit_parma(z, period=12, order=2).model

# The first state is the temperature minus its monthly mean. The filter uses only the past, as it
# would on a live feed; the smoother also uses the readings after a gap.
mean = model.offset[phase, 0]
filtered = mean + KalmanFilter(model).run(z)[:, 0]
result = smooth(model, z)
smoothed = mean + result.x_smooth[:, 0]
spread = 1.96 * np.sqrt(result.P_smooth[:, 0, 0].clip(min=0))

average = np.nanmean(z.reshape(-1, 12), axis=0)[phase]
guesses = {
    "average of that calendar month": average,
    "periodic Kalman filter (past only)": filtered,
    "straight line across the gap": np.interp(time, time[~hidden], z[~hidden]),
    "periodic smoother (past and future)": smoothed,
}
print(f"\nRMS error on the {hidden.sum()} hidden readings of {len(z)}:")
for name, guess in guesses.items():
    print(f"  {name:37}{np.sqrt(np.mean((guess - truth)[hidden] ** 2)):.2f} deg C")
print(f"The smoother's 95% band holds {np.mean((abs(smoothed - truth) <= spread)[hidden]):.0%} of them.")

shown = (time > 1993) & (time < 2003)
_, ax = plt.subplots(figsize=(9, 3.6), layout="constrained")
ax.plot(time[shown], average[shown], color="0.7", linewidth=1, label="monthly average")
ax.plot(time[shown], smoothed[shown], label="smoothed, with 95% band")
ax.fill_between(time[shown], (smoothed - spread)[shown], (smoothed + spread)[shown], alpha=0.25, linewidth=0)
ax.plot(time[shown], z[shown], "k.", markersize=4, label="reading")
ax.plot(time[shown & hidden], truth[shown & hidden], "x", color="C3", label="hidden reading")
ax.set(xlabel="year", ylabel="sea temperature (°C)", title="Recovering hidden readings of El Niño")
ax.figure.legend(loc="outside lower center", ncols=4, frameon=False)
plt.savefig("quickstart.png", dpi=100)
print("Saved quickstart.png")
