"""From a table of monthly sea temperatures to a checked forecast."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from pkf_blocks import fit_parma

# Any table will do: pandas, polars, or as here NumPy's, with the columns year, month and temperature.
table = np.genfromtxt(Path(__file__).resolve().parent / "data" / "el_nino.csv", delimiter=",", names=True)

fit = fit_parma(table, "month", "auto")
print(fit.summary())
print(f"\nWhiteness of the innovations: p = {fit.whiteness().overall_pvalue[0]:.2g} (small means a poor fit)")

fit.forecast(24).plot()
plt.savefig("quickstart.png", dpi=100)
print("Saved quickstart.png")
