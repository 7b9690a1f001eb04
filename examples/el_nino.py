"""Fit periodic models to the El Nino sea temperatures, choose one, check it, and forecast."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from pkf_blocks import estimate, fit_parma, forecast

data = Path(__file__).resolve().parent / "data" / "el_nino.csv"
year, _, y = np.loadtxt(data, delimiter=",", skiprows=1, unpack=True)
known = np.count_nonzero(year < 1996)

# Every candidate has a mean for each month. They differ in how far the dynamics follow the seasons.
candidates = {
    "constant AR(2)": {"ar": 0, "variance": 0},
    "AR(2), one harmonic": {"ar": 1, "variance": 1},
    "AR(2), two harmonics": {"ar": 2, "variance": 2},
    "AR(2), free by month": None,
}
fits = {name: fit_parma(y[:known], 12, 2, harmonics=harmonics) for name, harmonics in candidates.items()}

print("Fitted on 1950-1995. The last two columns score one-month forecasts of 1996-2010.\n")
print(f"{'':22}{'parameters':>11}{'AIC':>8}{'whiteness p':>13}{'RMS error':>11}{'log score':>11}")
for name, fit in fits.items():
    whole, pvalue = estimate(fit.model, y), estimate(fit.model, y[:known]).whiteness(6).overall_pvalue[0]
    error, score = (
        np.sqrt(np.mean(whole.innovations[known:] ** 2)),
        (whole.loglik - fit.loglik) / len(y[known:]),
    )
    print(f"{name:22}{len(fit.params):11}{fit.aic:8.1f}{pvalue:13.3f}{error:11.3f}{score:11.3f}")
print("\nLower AIC and error are better, as is a higher log score. A small p says that a model does not fit.")

name = min(fits, key=lambda name: fits[name].aic)
best = fits[name]
print(f"\nAIC chooses: {name}\n{best.summary()}")

ahead = forecast(best.model, y[:known], steps=36)
low, high = ahead.interval(0.95)
later = y[known : known + 36]
inside = np.count_nonzero((low[:, 0] <= later) & (later <= high[:, 0]))
print(f"\nForecast from December 1995: {inside} of the next 36 months lie in the 95% interval.")

_, axes = plt.subplot_mosaic("ab;cc", figsize=(9, 6), layout="constrained")
best.plot(axes["a"]).set(title=name, xlabel="month (0 is January)")
estimate(best.model, y[:known]).whiteness(6).plot(axes["b"]).set(title="Are the innovations white?")
ahead.plot(axes["c"]).lines[0].set_label("forecast, with 95% interval")
axes["c"].plot(np.arange(known - 36, known + 36), y[known - 36 : known + 36], "k.", label="reading")
axes["c"].set(title="Forecast from December 1995", xlabel="months since January 1950", ylabel="°C")
axes["c"].legend(fontsize="small")
plt.savefig("el_nino.png", dpi=90)
print("Saved el_nino.png")
