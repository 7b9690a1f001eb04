import numpy as np
import pytest
from oracle import Dense, close, random_model, record
from scipy.signal import lfilter

from pkf_blocks import (
    Block,
    Delay,
    Dropout,
    FIRFilter,
    Function,
    Gain,
    KalmanFilter,
    Linear,
    Noise,
    SteadyStateFilter,
)
from systems import ModelError, PeriodicSystem

da = pytest.importorskip("dask.array")
distributed = pytest.importorskip("distributed")

MODEL = random_model(0, n=4, m=2, p=7)
Z, U = record(MODEL, 30_000)
UNEVEN = ((5000, 3, 1, 0, 9001, 11, 4100, 6000, 5882, 2), (1, 1))

BLOCKS = {
    "exact": lambda: KalmanFilter(MODEL, x0=[1, 2, 3, 4]),
    "steady": lambda: SteadyStateFilter(MODEL),
    "FIR": lambda: FIRFilter(MODEL),
    "gated": lambda: KalmanFilter(MODEL, gate=2.5),
    "pipeline": lambda: (
        Noise(0.1, 0)
        >> Delay(7)
        >> Dropout(0.2, 0)
        >> KalmanFilter(MODEL)
        >> Function(lambda x: 2 * x, vectorized=True)
    ),
}


def compute(array):
    return array.compute(scheduler="synchronous")


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        distributed.LocalCluster(processes=True, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.mark.parametrize("name", BLOCKS)
def test_a_record_and_a_bank_on_two_processes(name, client):
    block = BLOCKS[name]()
    block.run(Z[:7], U[:7])
    before = block.state
    z, u = Z[:28_000].reshape(40, 700, 2), U[:28_000].reshape(40, 700, 1)
    lazy = block.run(da.from_array(Z, UNEVEN), da.from_array(U[:, 0], 7777))
    bank = block.run_many(da.from_array(z, ((9, 1, 30), 300, 1)), u)
    assert lazy.chunks[0] == UNEVEN[0]
    close(block.state, before, 0)
    expected = block.run_many(z, u), block.run(Z, U)  # this moves the block, and not its snapshots
    close(bank.compute(scheduler=client), expected[0], 1e-12)
    close(lazy.compute(scheduler=client), expected[1], 1e-12)


def test_chunks_shorter_than_the_window():
    close(
        compute(KalmanFilter(MODEL).run(da.from_array(Z[:20], 3), U[:20])),
        Dense(MODEL, Z[:20], U[:20]).filtered()[0],
    )
    slow, z = PeriodicSystem(0.98, 1, 1, 0), np.random.default_rng(0).normal(size=50_000)
    close(compute(Linear(slow).run(da.from_array(z, 333)))[:, 0], lfilter([0, 1], [1, -0.98], z), 1e-13)


def test_a_gap_longer_than_several_chunks():
    model = PeriodicSystem(np.diag([1.0, 0.5]), C=[1, 1], Q=1.0, R=1.0)
    z = model.simulate(30_000, rng=0).z
    z[4_000:26_000] = np.nan
    hold = Linear(PeriodicSystem(0.5, 1, 1, 0), missing="hold")
    for block in (KalmanFilter(model, P0=1.0), SteadyStateFilter(model, missing="skip"), hold):
        lazy, expected = block.run(da.from_array(z, 5000)), block.run(z)
        close(compute(lazy), expected, 1e-12)
        close(compute(lazy[25_000:]), expected[25_000:], 1e-12)


def test_a_wild_start_does_not_return_in_later_chunks():
    block = SteadyStateFilter(MODEL, x0=[1e12] * 4)
    lazy = block.run(da.from_array(Z, 5000), U)
    close(compute(lazy)[5000:], block.run(Z, U)[5000:], 1e-12)


def test_a_slow_block_keeps_its_chunks_small():
    pole, z = 1 - 1e-7, da.ones(3_000_000, chunks=500_000)
    lazy = Linear(PeriodicSystem(pole, 1, 1, 0)).run(z)
    assert lazy.name.startswith("pkf-run")  # no chunks were joined, or they would be cut again
    close(compute(lazy[-1]), [(1 - pole ** (len(z) - 1)) / (1 - pole)], 1e-9)


def test_a_block_of_the_user_that_never_forgets():
    class Sum(Block):
        def update(self, state, z, u):
            return state + z, state + z

    close(compute(Sum(1, state=[0]).run(da.arange(9000, chunks=1000)))[:, 0], np.cumsum(np.arange(9000)), 0)


def test_nothing_is_read_early_and_a_slice_reads_only_its_neighbourhood():
    read = []

    def load(part, block_id):
        read.append(block_id[0])
        return part

    z = da.from_array(Z, (5000, 2)).map_blocks(load, meta=Z[:0])
    lazy = FIRFilter(MODEL).run(z, 0)
    assert not read
    close(compute(lazy[-9:]), FIRFilter(MODEL).run(Z, 0)[-9:], 1e-13)
    assert sorted(read) == [4, 5]


def test_odd_records():
    masked = np.ma.masked_equal(np.arange(6, dtype=np.int16), 2)
    close(compute(Gain(2.0).run(da.from_array(masked, 2)))[:, 0], [0, 2, np.nan, 6, 8, 10])
    assert compute(KalmanFilter(MODEL).run(da.zeros((0, 2)), 0)).shape == (0, 4)
    z = Z[:28].reshape(4, 7, 2)
    for u in (U[:7], U[:7, 0], U[:28].reshape(4, 7), 0):
        close(
            compute(KalmanFilter(MODEL).run_many(da.from_array(z, 3), u)), KalmanFilter(MODEL).run_many(z, u)
        )
    close(
        compute(KalmanFilter(MODEL).run(Z[:9], da.from_array(U[:9]))), KalmanFilter(MODEL).run(Z[:9], U[:9])
    )


def test_errors():
    z = da.from_array(Z, 5000)
    for message, arguments in {
        "u is missing": (z,),
        "Transpose": (z.T, 0),
        "a row for each sample": (z, U[1:]),
        "compute_chunk_sizes": (z[z[:, 0] > 0], 0),
        "complex": (z * 1j, 0),
    }.items():
        with pytest.raises(ModelError, match=message):
            KalmanFilter(MODEL).run(*arguments)
    bad = Z.copy()
    bad[19_999, 0] = np.inf
    for kind in (KalmanFilter, SteadyStateFilter):
        with pytest.raises(ModelError, match=r"z\[19999, 0\] is infinite"):
            compute(kind(MODEL).run(da.from_array(bad, 5000), U))
