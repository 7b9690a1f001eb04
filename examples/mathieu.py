"""The stability chart of Mathieu's equation, y'' + (a - 2 q cos 2t) y = 0, over scipy's boundaries.

It describes a pendulum whose pivot is shaken, and an ion in a quadrupole trap.
"""

import control
import matplotlib.pyplot as plt
import numpy as np
from scipy.special import mathieu_a, mathieu_b

import systems

TIMES = (
    np.arange(3) * np.pi / 3
)  # three plants fix one harmonic, and are quicker to integrate than a function


def growth(a, q):
    """The largest Floquet exponent's real part, or zero where every solution stays bounded."""
    plants = [control.ss([[0, 1], [2 * q * np.cos(2 * t) - a, 0]], [[0], [1]], [[1, 0]], 0) for t in TIMES]
    result = systems.floquet(systems.discretize(systems.interpolate(plants, np.pi), [np.pi / 16] * 16))
    return result.exponents[0].real if result.stability == "unstable" else 0.0


qs, levels = np.linspace(0.1, 4.9, 25), np.linspace(-3.8, 11.8, 40)
rates = np.array([[growth(a, q) for q in qs] for a in levels])

# Solutions are bounded between the characteristic values a_r(q) and b_(r+1)(q).
a = levels[:, None]
bounded = np.any([(mathieu_a(r, qs) < a) & (a < mathieu_b(r + 1, qs)) for r in range(5)], axis=0)
print(f"floquet and scipy agree on {np.sum(bounded == (rates == 0))} of {rates.size} points.")

figure, ax = plt.subplots(figsize=(7, 4.5), layout="constrained")
cells = ax.pcolormesh(qs, levels, np.ma.masked_equal(rates, 0), cmap="autumn_r", vmin=0)
figure.colorbar(cells, label="growth rate, from floquet (white: bounded)")
q = np.linspace(0, 5, 200)
curves = [mathieu_a(r, q) for r in range(4)] + [mathieu_b(r, q) for r in range(1, 4)]
ax.plot(q, np.transpose(curves), "k", linewidth=1)[0].set_label("scipy's characteristic values")
ax.set(xlabel="q", ylabel="a", ylim=(-4, 12), title="Mathieu's equation")
ax.legend(loc="lower left", fontsize="small")
figure.savefig("mathieu.png", dpi=90)
