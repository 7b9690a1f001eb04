"""Random sequences of calls on a KalmanFilter, beside a textbook filter that is given the same calls."""

import copy
import decimal
import pickle

import numpy as np
import pytest
from oracle import changed, close, random_model
from textbook import DIGITS, HUGE, Textbook

import pkf_blocks as pkf
from pkf_blocks._filters.state import ExactState

N, M = 3, 3


class Sequence:
    """One filter and its reference. Each public method is one random call on both."""

    def __init__(self, seed, folder):
        self.rng, self.path = np.random.default_rng(seed), folder / "filter.npz"
        self.cross = seed % 4 == 3
        model = random_model(seed, N, M, 1, 1 + seed % 3, cross=self.cross, mask=seed % 2, radius=0.7)
        # A second correct with its own R or C needs independent channels, and is refused with N.
        self.model = model if self.cross else changed(model, R=model.R * np.eye(M))
        P0, gate = self.pick(None, None, self.prior()), self.pick(None, 2.0)
        form = self.pick("covariance", "covariance", "sqrt")
        self.ours = pkf.KalmanFilter(self.model, P0=P0, form=form, gate=gate)
        self.book = Textbook(self.model, P0, gate)
        self.u, self.taken = None, np.zeros(M, bool)

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def sometimes(self, value):
        return value if self.rng.random() < 0.3 else None

    def covariance(self, size):
        root = self.rng.normal(size=(size, size + 2))
        return root @ root.T / size

    def prior(self):
        return self.pick("diffuse", np.diag([np.inf, 1.0, 2.0]), self.covariance(N))

    def samples(self, count, gaps=0.25):
        z = 2 * self.rng.normal(size=(count, M))
        return np.where(self.rng.random(z.shape) < gaps, np.nan, z), self.rng.normal(size=(count, 1))

    def noise(self):
        return None if self.cross else self.pick(self.rng.uniform(0.2, 2, M), self.covariance(M))

    def phases(self, count):
        return self.rng.integers(self.model.period, size=count)

    def step(self):
        (z,), (u,) = self.samples(1)
        own = {"phase": self.sometimes(self.phases(1)[0]), "R": self.sometimes(self.noise())}
        close(self.ours.step(z, u, **own), self.book.step(z, u, **own), 1e-7)

    def run(self):
        z, u = self.samples(4)
        phase, R = self.sometimes(self.phases(4)), self.sometimes(self.noise())
        found = self.ours.run(z, u, phase=phase, R=None if R is None else np.array([R] * 4))
        for t in range(4):
            close(found[t], self.book.step(z[t], u[t], None if phase is None else phase[t], R), 1e-7)

    def settle(self):
        """Enough small samples without gaps for the steady gains to take over."""
        z, u = self.samples(45, gaps=0)
        z = self.model.offset[(self.book.phase + np.arange(45)) % self.model.period] + z / 20
        expected = [self.book.step(*row) for row in zip(z, u / 20, strict=True)]
        close(self.ours.run(z, u / 20), expected, 1e-7)

    def correct(self):
        (z,), (u,) = self.samples(1, gaps=0.5)
        own = {"C": self.sometimes(self.rng.normal(size=(M, N))), "R": self.sometimes(self.noise())}
        if not self.book.corrected:
            own["phase"], self.u, self.taken = self.sometimes(self.phases(1)[0]), u, np.zeros(M, bool)
        elif self.cross:
            return
        elif own["R"] is not None and own["R"].ndim == 2:
            own["R"] = np.diag(own["R"]).copy()
        if own["C"] is None:  # only a sample with its own C may repeat a channel
            z[self.taken] = np.nan
        self.taken |= ~np.isnan(z)
        self.book.correct(z, self.u, **own)
        close(self.ours.correct(z, self.u, **own), self.book.posterior()[0].astype(float), 1e-7)

    def predict(self):
        own = {
            "A": self.sometimes(self.rng.normal(size=(N, N)) / 2),
            "B": self.sometimes(self.rng.normal(size=(N, 1))),
            "Q": None if self.cross else self.sometimes(self.covariance(N)),
        }
        u = self.samples(1)[1][0]
        if self.book.corrected and self.rng.random() < 0.5:
            self.ours.predict(**own)
            self.book.predict(self.u, **own)
        else:
            self.ours.predict(u, **own)
            self.book.predict(u, **own)

    def assign_x(self):
        if not (self.cross and self.book.corrected):
            self.ours.x = x = self.rng.normal(size=N)
            self.book.assign(x=x)

    def assign_P(self):
        if not (self.cross and self.book.corrected):
            self.ours.P = P = self.prior()
            self.book.assign(P=P)

    def assign_phase(self):
        self.ours.phase = phase = self.phases(1)[0]
        self.book.set_phase(phase)

    def replace(self):
        """Go on with a copy, made in one of the ways that there are."""
        way = self.pick("copy", "pickle", "state", "file", "file")
        if way == "file":
            pkf.save(self.ours, self.path)
            self.ours = pkf.load(self.path)
        elif way == "state":
            state = self.ours.state
            self.ours.reset()
            self.ours.state = state
        else:
            self.ours = copy.copy(self.ours) if way == "copy" else pickle.loads(pickle.dumps(self.ours))

    def check(self):
        x, P = (part.astype(float) for part in self.book.posterior()[:2])
        diffuse = np.abs(P) > np.sqrt(HUGE)
        assert np.array_equal(np.isinf(self.ours.P), diffuse)
        if not diffuse.any():
            close(self.ours.P, P, 1e-7)
        close(self.ours.x, x, 1e-7)
        close(self.ours.innovation, self.book.innovation, 1e-7)
        assert self.ours.phase == self.book.phase
        assert np.array_equal(self.ours.rejections, self.book.rejections)


def play(seed, folder, calls=30):
    """Returns whether the steady gains were in use at some time."""
    with decimal.localcontext(DIGITS):
        s, was_steady = Sequence(seed, folder), False
        always = [s.correct, s.correct, s.predict, s.assign_x, s.assign_P, s.replace]
        between_steps = [s.step, s.run, s.settle, s.assign_phase]
        for _ in range(calls):
            s.pick(*always, *([s.predict] if s.book.corrected else between_steps))()
            s.check()
            was_steady |= s.ours.is_steady
    return was_steady


@pytest.mark.parametrize("first", [0, 12, 24, 36])
def test_any_sequence_of_calls_agrees_with_the_textbook(first, tmp_path):
    reached_steady_gains = [play(seed, tmp_path) for seed in range(first, first + 12)]
    assert any(reached_steady_gains)


def ignoring_writes(name):
    return property(getattr(ExactState, name).fget, lambda self, value: None)


PLANTED_BUGS = {
    "the steady gains are never left": ("leave_steady_gains", lambda self: None),
    "an assigned P is forgotten at a change of phase": ("prior_assigned", ignoring_writes("prior_assigned")),
    "a sample's own C is forgotten": ("has_override", ignoring_writes("has_override")),
    "a second correction loses the step's prior": ("restore_prior", lambda self, earlier: None),
    "diffuse directions are dropped": ("set_diffuse", lambda self, diffuse: None),
}


@pytest.mark.parametrize("bug", PLANTED_BUGS)
def test_the_sequences_catch_a_planted_bug(bug, tmp_path, monkeypatch):
    monkeypatch.setattr(ExactState, *PLANTED_BUGS[bug])
    with pytest.raises(AssertionError):
        for seed in range(120):
            play(seed, tmp_path)
