"""Fit periodic models to the El Nino sea temperatures, compare them on held-out years, and fill gaps."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from pkf_blocks import estimate, fit_parma, smooth

table = np.genfromtxt(Path(__file__).resolve().parent / "data" / "el_nino.csv", delimiter=",", names=True)
known = table[table["year"] < 1996]

fits = {
    "constant AR(2)": fit_parma(known, "month", 2, harmonics={"ar": 0, "variance": 0}),
    "AR(2), one harmonic": fit_parma(known, "month", 2, harmonics={"ar": 1, "variance": 1}),
    "AR(2), free by month": fit_parma(known, "month", 2),
    'order="auto"': (best := fit_parma(known, "month", "auto")),
}
print("Fitted on 1950-1995. The last two columns score one-month forecasts of 1996-2010.\n")
print(f"{'':22}{'parameters':>11}{'BIC':>8}{'whiteness p':>13}{'RMS error':>11}{'log score':>11}")
for name, fit in fits.items():
    whole, pvalue = estimate(fit, table), fit.whiteness(6).overall_pvalue[0]
    errors = whole.innovations[len(known) :]
    error, score = np.sqrt(np.mean(errors**2)), (whole.loglik - fit.loglik) / len(errors)
    print(f"{name:22}{len(fit.params):11}{fit.bic:8.1f}{pvalue:13.3f}{error:11.3f}{score:11.3f}")
print("\nLower BIC and error are better, as is a higher log score. A small p says that a model does not fit.")

# Hide four months in every 23 of the later years, and recover them. NaN marks a gap.
later = table[len(known) :]
gappy, hidden = later.copy(), np.arange(len(later)) % 23 >= 19
gappy["temperature"][hidden] = np.nan
filled, truth = smooth(best, gappy), later["temperature"][hidden]
low, high = (bound[hidden, 0] for bound in filled.interval(0.95))
error, held = np.sqrt(np.mean((filled.z_smooth[hidden, 0] - truth) ** 2)), (low < truth) & (truth < high)
print(f"\n{hidden.sum()} hidden readings: RMS error {error:.2f} deg C, and {held.sum()} inside the 95% band.")

_, axes = plt.subplot_mosaic("ab;cc;dd", figsize=(9, 8), layout="constrained")
best.plot(axes["a"], "variance").set(title="Noise variance by month")
best.whiteness(6).plot(axes["b"]).set(title="Are the innovations white?")
filled.plot(axes["c"]).set(title="Gaps filled")
best.forecast(36).plot(axes["d"]).set(title="Forecast from December 1995")
months = np.arange("1996-01", "1999-01", dtype="datetime64[M]")
axes["d"].plot(months, later["temperature"][:36], "x", color="C3", markersize=4, label="what happened")
axes["d"].legend(fontsize="small")
plt.savefig("el_nino.png", dpi=90)
print("Saved el_nino.png")
