"""From a table of monthly sea temperatures to a checked forecast."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from pkf_blocks import backtest, fit_auto

# Any table will do: pandas, polars, or as here NumPy's, with the columns year, month and temperature.
table = np.genfromtxt(Path(__file__).resolve().parent / "data" / "el_nino.csv", delimiter=",", names=True)

fit = fit_auto(table)  # the dates give the period
print(fit.summary())

check = backtest(fit_auto, table, steps=12, origins=10)
print("\nEach of the last ten years, forecast from the years before it:")
print(f"the scaled error is {check.mase:.2f}, against {check.naive_mase:.2f} for repeating the last year,")
print(f"and the 95% band holds {check.coverage:.0%} of the months.")

fit.forecast(24).plot()
plt.savefig("quickstart.png", dpi=100)
print("Saved quickstart.png")
