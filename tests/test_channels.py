import numpy as np
import pytest
from oracle import close
from scipy import stats

from pkf_blocks import Dropout, Noise, RandomDelay
from systems import ModelError

T = 60_000


def has_rate(events, probability):
    """Within five standard errors, column by column."""
    probability = np.asarray(probability)
    error = np.sqrt(probability * (1 - probability) / len(events))
    assert (np.abs(events.mean(axis=0) - probability) <= 5 * error).all()


def test_noise_is_white_and_gaussian():
    v = Noise(4.0, 0).run(np.ones((T, 3))) / 2 - 0.5
    assert stats.kstest(v.ravel(), "norm").pvalue > 1e-3
    close(np.cov(np.hstack([v[1:], v[:-1]]).T), np.eye(6), 5 * np.sqrt(2 / T))


def test_noise_has_the_covariance_of_its_phase():
    cov = np.array([[[4, -1], [-1, 1]], [[1, 1], [1, 1]]]) * 1e-20
    v = Noise(cov, 1).run(np.zeros((2 * T, 2)))
    for phase in (0, 1):
        close(np.cov(v[phase::2].T), cov[phase], 5 * np.sqrt(2 / T))
    close(v[1::2, 0], v[1::2, 1], 1e-15)
    assert np.isnan(Noise(cov, 1).step([np.nan, 0])).tolist() == [True, False]
    assert (Noise([0.0, 1.0], 1).run(np.zeros(4))[:, 0] == 0).tolist() == [True, False, True, False]


def test_dropout_rates():
    z = np.arange(3.0 * T).reshape(T, 3)
    out = Dropout([0.3, 0.5, 1.0], 0).run(z)
    lost = np.isnan(out)
    close(out[~lost], z[~lost], 0)
    has_rate(lost, [0.3, 0.5, 1.0])
    has_rate(lost[:, 0] & lost[:, 1], 0.15)
    packets = np.isnan(Dropout([0.0, 0.4], 0, together=True).run(z))
    assert (packets == packets[:, :1]).all()
    has_rate(packets[:, 0].reshape(-1, 2), [0.0, 0.4])
    has_rate(np.isnan(Dropout([[0, 1, 0.5], [1, 0, 0.1]], 0).run(z)).reshape(-1, 6), [0, 1, 0.5, 1, 0, 0.1])


def test_random_delay_gives_the_previous_undelayed_sample():
    z = np.arange(float(T))[:, None] * [1, -1]
    out = RandomDelay([0.0, 0.3, 1.0], 0).run(z)
    age = z[:, 0] - out[:, 0]
    assert set(age) == {0, 1}
    close(out[:, 1], -out[:, 0], 0)
    has_rate(age.reshape(-1, 3), [0.0, 0.3, 1.0])
    always = RandomDelay(1.0, 0)
    close([always.step(value) for value in (7, np.nan, 8, 9)], [[7], [7], [np.nan], [8]])


def test_kinds_and_seeds_are_independent():
    z = np.arange(float(T))[:, None]
    noisy, late = Noise(1.0, 5).run(z) < z, RandomDelay(0.5, 5).run(z) < z
    lost, other = (np.isnan(Dropout(0.5, seed).run(z)) for seed in (5, 6))
    has_rate(np.hstack([noisy & late, noisy & lost, late & lost, lost & other]), 0.25)


def test_a_chosen_seed_repeats():
    first = Noise(1.0)
    close(Noise(1.0, first.seed).step([0, 0]), first.step([0, 0]), 0)
    assert Noise(1.0).seed != first.seed


def test_bad_arguments():
    for message, build in {
        "semidefinite": lambda: Noise(-1.0, 0),
        "np.diag": lambda: Noise([1.0, 2.0], 0).step([0, 0]),
        "seed": lambda: Noise(1.0, 0.5),
        "from 0 to 1": lambda: Dropout(1.5, 0),
        r"Give \(3,\)": lambda: Dropout([0.1, 0.2], 0).step([1, 2, 3]),
        "each phase": lambda: RandomDelay([[0.5]], 0),
    }.items():
        with pytest.raises(ModelError, match=message):
            build()
