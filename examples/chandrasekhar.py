"""Example 4.1 of Aknouche and Hamdi, "Periodic Chandrasekhar recursions": a periodic AR(5).

The recursions carry a matrix M in place of the 5 by 5 covariance. Its order is 2 at period 2, and 5 at
period 12, where nothing is saved. The paper gives no coefficients, so these are illustrative.
"""

import numpy as np

from pkf_blocks import ChandrasekharFilter, KalmanFilter, loglikelihood
from systems import PeriodicARMA, from_arma

for period in (2, 12):
    season = np.cos(2 * np.pi * np.arange(period) / period)
    ar = np.array([0.5, -0.3, 0.2, -0.15, 0.1]) + np.outer(season, [0.3, 0.1, -0.1, 0.05, 0.05])
    model = from_arma(PeriodicARMA(ar, variance=1 + 0.5 * season))
    y = model.simulate(96, rng=0).z
    expected = KalmanFilter(model).run(y)

    print(f"Period {period}: {model.nstates} states")
    for variant in ("updated", "lagged", "inverse"):
        block = ChandrasekharFilter(model, variant=variant)
        difference = np.abs(block.run(y) - expected).max()
        print(f"  {variant:8} rank {block.rank}, largest difference from KalmanFilter {difference:.0e}")
    for method in ("chandrasekhar", "kalman"):
        print(f"  log-likelihood by {method:13} {loglikelihood(model, y, method=method):.9f}")
