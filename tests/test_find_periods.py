"""`find_periods` on series whose periods are known, and on series that have none."""

import numpy as np
import pandas as pd
import pytest
from oracle import ROOT
from scipy.signal import lfilter

from pkf_blocks import find_periods
from systems import ModelError

K = np.arange(1500)
NOISE = np.random.default_rng(0).normal(size=len(K))


def wave(period):
    return np.sin(2 * np.pi * K / period + 1)


def without(rows, y):
    return np.where(rows, np.nan, y)


PERIODIC = {
    "a fraction": (wave(20.4) + NOISE, [20.4]),
    "no noise": (wave(37.3) + 1e-4 * K**2, [37.3]),
    "strongest first": (wave(11.3) + 2 * wave(47.1) + 0.5 * wave(5.2) + NOISE, [47.1, 11.3, 5.2]),
    "a stronger second harmonic": (0.3 * wave(24) + wave(12) + 0.5 * NOISE, [24]),
    "no fundamental": (wave(30) + wave(20) + wave(12) + NOISE, [60]),
    "months without a fundamental": (wave(6) + 0.7 * wave(4) + NOISE, [12]),
    "a fast wave that fits a slow one": (2 * wave(3.2) + wave(80) + NOISE, [3.2, 80]),
    "two of a ratio 2 : 3": (wave(20) + 0.7 * wave(30) + NOISE, [20, 30]),
    "a day in a week": (wave(24) + 0.5 * wave(12) + 0.6 * wave(168) + 0.3 * NOISE, [24, 168]),
    "a week scaled by a year": ((3 + wave(7)) * (2 + wave(365.25)) + 0.2 * NOISE, [365.25, 7]),
    "a square wave that folds": (np.sign(wave(7.3)), [7.3]),
    "pulses": ((K % 30 == 3) + 0.05 * NOISE, [30]),
    "two samples": ((-1.0) ** K + NOISE, [2]),
    "on a random walk": (wave(12) + NOISE.cumsum(), [12]),
    "a trend and no weekends": (without(K % 7 > 4, 5 * wave(30.4) + 0.05 * K + NOISE), [30.4]),
    "mostly gaps": (without(NOISE[::-1] < 0.25, wave(17.3) + 0.01 * K + 0.5 * NOISE), [17.3]),
    "three cycles": (wave(480) + 0.1 * NOISE, [480]),
    "tiny units": (1e-200 * (wave(9) + NOISE), [9]),
}


@pytest.mark.parametrize(("y", "periods"), PERIODIC.values(), ids=list(PERIODIC))
def test_known_periods(y, periods):
    assert find_periods(y).tolist() == pytest.approx(periods, rel=0.01)


def test_a_period_is_not_rounded_and_count_limits_the_list():
    assert find_periods(wave(20.005) + 0.5 * wave(7) + 0.1 * NOISE, 1).tolist() == pytest.approx(
        [20.005], 1e-4
    )


def test_a_short_monthly_pattern():
    pattern = np.array([3, -2, 5, 0, -4, 1, 4, -3, 2, -5, 0, -1])
    assert find_periods(pattern[K[:48] % 12] + 0.3 * K[:48] + NOISE[:48]).tolist() == pytest.approx(
        [12], 0.02
    )


APERIODIC = {
    "white": lambda e, k: e,
    "random walk": lambda e, k: e.cumsum(),
    "autoregression": lambda e, k: lfilter([1], [1, -0.8], e),
    "growth": lambda e, k: np.exp(4 * k / len(k)) * (1 + 0.1 * e),
    "a step": lambda e, k: e + 5 * (k > len(k) / 3),
    "a trend and no weekends": lambda e, k: without(k % 7 > 4, e + k),
    "a random walk and no nights": lambda e, k: without(k % 24 > 11, e.cumsum()),
}


@pytest.mark.parametrize("make", APERIODIC.values(), ids=list(APERIODIC))
def test_noise_has_no_period(make):
    rng = np.random.default_rng(1)
    found = [find_periods(make(rng.normal(size=size), K[:size])) for size in [100, 400] * 10]
    assert sum(len(periods) for periods in found) <= 1


@pytest.mark.parametrize(
    "y", [0 * K, 0 * K + 0.1, 0.1 * K, K**2, np.exp(K / 200), without(K % 7 > 4, K**2), [1, 2, 1], []]
)
def test_a_curve_or_a_few_values_have_no_period(y):
    assert find_periods(y).shape == (0,)


def test_el_nino():
    sea = pd.read_csv(ROOT / "examples" / "data" / "el_nino.csv")
    assert find_periods(sea).tolist() == pytest.approx([12], 1e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [((np.ones((50, 2)),), "2 channels"), ((K, 0), "count"), (([1.0, np.inf] * 9,), "infinite")],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ModelError, match=message):
        find_periods(*arguments)
