"""The file itself: writing it safely, and refusing what is not one."""

import io
import json
import os
import tracemalloc
import zipfile

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import ROOT, close, random_model

import pkf_blocks as pkf
from systems import ModelError

SAMPLES = sorted((ROOT / "tests" / "saved").glob("*.npz"))
MODEL = random_model(1)


def contents(path):
    with np.load(path, allow_pickle=False) as file:
        arrays = dict(file)
    return json.loads(arrays.pop("header").item()), arrays


def rewrite(path, header, arrays, write=np.savez):
    with open(path, "wb") as file:
        write(file, header=json.dumps(header), **arrays)


@pytest.fixture
def path(tmp_path):
    pkf.save(MODEL, tmp_path / "model.npz")
    return tmp_path / "model.npz"


def test_numpy_alone_can_read_the_file(path):
    header, arrays = contents(path)
    assert (header["format"], header["version"]) == ("pkf-blocks", 2)
    assert np.array_equal(arrays[header["objects"][-1]["A"]["array"]], MODEL.A)
    rewrite(
        path,
        header,
        {key: a.astype(a.dtype.newbyteorder()) for key, a in arrays.items()},
        np.savez_compressed,
    )
    assert np.array_equal(pkf.load(path).A, MODEL.A)


def test_the_path_is_used_as_given_and_keeps_its_mode_and_link(tmp_path):
    pkf.save(MODEL, str(real := tmp_path / "state"))
    real.chmod(0o640)
    (link := tmp_path / "link").symlink_to(real)
    pkf.save(MODEL.shift(1), link)
    assert link.is_symlink() and real.stat().st_mode & 0o777 == 0o640
    assert sorted(os.listdir(tmp_path)) == ["link", "state"]
    close(pkf.load(real).A, MODEL.shift(1).A, 0)


@pytest.mark.parametrize("failure", [OSError(28, "No space left on device"), KeyboardInterrupt()])
@pytest.mark.parametrize("where", ["numpy.lib.format.write_array", "os.fsync", "os.replace"])
def test_a_failed_save_leaves_the_old_file(path, monkeypatch, where, failure):
    def fail(*args, **options):
        raise failure

    before = path.read_bytes()
    monkeypatch.setattr(where, fail)
    with pytest.raises(type(failure)):
        pkf.save(MODEL.shift(1), path)
    assert path.read_bytes() == before
    assert os.listdir(path.parent) == [path.name]


def test_bad_arguments(tmp_path):
    for arguments, message in [
        (("model.npz", MODEL), r"save\(obj, path\)"),
        ((MODEL.A, tmp_path / "a"), "not a ndarray"),
        ((MODEL[0], tmp_path / "a"), "from_control"),
        ((MODEL, 1), "path must be"),
        ((MODEL, io.BytesIO()), "path must be"),
        ((MODEL, tmp_path), "regular file"),
    ]:
        with pytest.raises(ModelError, match=message):
            pkf.save(*arguments)
    with pytest.raises(FileNotFoundError, match=r"nowhere.a'"):
        pkf.save(MODEL, tmp_path / "nowhere" / "a")
    with pytest.raises(FileNotFoundError):
        pkf.load(tmp_path / "a")
    assert not os.listdir(tmp_path)


@pytest.mark.parametrize(
    "write",
    [
        lambda file: file.write(b"time,flow\n1,2\n"),
        lambda file: np.save(file, np.eye(2)),
        lambda file: np.savez(file),
        lambda file: np.savez(file, A=np.eye(2)),
        lambda file: np.savez(file, header=np.arange(3)),
        lambda file: np.savez(file, header="a title"),
        lambda file: np.savez(file, header='{"format": "not pkf-blocks", "version": 9}'),
        lambda file: np.savez(file, header=np.array({"format": "pkf-blocks"})),
    ],
)
def test_a_file_of_someone_else(path, write):
    with open(path, "wb") as file:
        write(file)
    with pytest.raises(ModelError, match=r"not written by pkf_blocks\.save"):
        pkf.load(path)


def test_a_newer_version(path):
    rewrite(path, {"format": "pkf-blocks", "version": 3}, {})
    with pytest.raises(ModelError, match="version 3, from a newer pkf-blocks"):
        pkf.load(path)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (self.path,)


def test_a_pickle_is_never_opened(path):
    header, arrays = contents(path)
    rewrite(path, header, arrays | {"A_0": np.array([Trap(str(sprung := path.parent / "sprung"))])})
    with pytest.raises(ModelError, match=r"damaged.*dtype object"):
        pkf.load(path)
    assert not sprung.exists()


def refused_cheaply(path):
    tracemalloc.start()
    try:
        with pytest.raises(ModelError, match="damaged"):
            pkf.load(path)
        assert tracemalloc.get_traced_memory()[1] < 2**23
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("shape", "size"), [((10**6, 10**4), 8), ((0, 2**70), 0), ((-1, -1), 8), ((9 * 2**20,), 72 * 2**20)]
)
def test_an_array_cannot_claim_more_than_the_file_holds(path, shape, size):
    header, arrays = contents(path)
    del arrays["A_0"]
    rewrite(path, header, arrays)
    with (
        zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED, compresslevel=1) as file,
        file.open("A_0.npy", "w") as member,
    ):
        np.lib.format.write_array_header_1_0(member, {"descr": "<f8", "fortran_order": False, "shape": shape})
        member.write(bytes(size))
    refused_cheaply(path)


@pytest.mark.parametrize("depth", [100, 100_000])
def test_nesting_is_limited(path, depth):
    header, arrays = contents(path)
    text = json.dumps(header).replace('"dt": 1', '"dt": ' + "[" * depth + "]" * depth)
    np.savez(path, header=text, **arrays)
    refused_cheaply(path)


def test_every_truncation_is_called_damage(path):
    whole = path.read_bytes()
    for size in [0, 1, 4, *range(5, len(whole), 97), len(whole) - 1]:
        path.write_bytes(whole[:size])
        with pytest.raises(ModelError, match="damaged"):
            pkf.load(path)


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz") / "file.npz"


@settings(max_examples=80)
@given(st.sampled_from(SAMPLES), st.integers(0, 2**32))
def test_changed_bytes_are_refused_or_change_nothing(scratch, sample, seed):
    data, rng = np.fromfile(sample, np.uint8), np.random.default_rng(seed)
    near_the_end = rng.random() < 0.5  # the directory of the zip has no checksum
    places = rng.integers(len(data) - 600 if near_the_end else 0, len(data), rng.integers(1, 4))
    data[places] = rng.integers(256, size=len(places))
    data.tofile(scratch)
    try:
        loaded = pkf.load(scratch)
    except ModelError:
        return
    pkf.save(loaded, scratch)
    found = contents(scratch)
    pkf.save(pkf.load(sample), scratch)
    np.testing.assert_equal(found, contents(scratch))


ODD_VALUES = [
    None,
    True,
    -1,
    0,
    1,
    7,
    2**26,
    2**70,
    0.5,
    1e300,
    "",
    "diffuse",
    [],
    [[]],
    {},
    {"float": "nan"},
]
ODD_VALUES += [{"object": 0}, {"object": 1}, {"object": 99}, {"array": "header"}, {"tuple": []}, {"dict": {}}]
ODD_ARRAYS = [
    lambda a: a[:0] if a.ndim else a[None],
    lambda a: a[1:] if a.ndim else a,
    lambda a: a.T,
    lambda a: a[None],
    lambda a: np.zeros((0, 2**30)),
    lambda a: np.zeros(a.shape, a.dtype),
    *(lambda a, fill=fill: np.full(a.shape, fill) for fill in (np.nan, np.inf, -1.0, 1e308, 2**40, "x")),
]


def slots(node):
    """Every place in a header that holds a value."""
    for key, value in node.items() if isinstance(node, dict) else enumerate(node):
        yield node, key
        if isinstance(value, dict | list):
            yield from slots(value)


@pytest.mark.filterwarnings("ignore")
@settings(max_examples=150)
@given(st.sampled_from(SAMPLES), st.integers(0, 2**32))
def test_an_edited_file_is_refused_or_usable(scratch, sample, seed):
    (header, arrays), rng = contents(sample), np.random.default_rng(seed)
    if arrays and rng.random() < 0.4:
        key = rng.choice(list(arrays))
        arrays[key] = ODD_ARRAYS[rng.integers(len(ODD_ARRAYS))](arrays[key])
    else:
        node, key = (places := list(slots(header)))[rng.integers(len(places))]
        node[key] = ODD_VALUES[rng.integers(len(ODD_VALUES))]
        if rng.random() < 0.1:
            del node[key]
    rewrite(scratch, header, arrays)
    try:
        loaded = pkf.load(scratch)
        repr(loaded)
        if isinstance(loaded, pkf.Block):
            if (loaded.ninputs or 0) > 99:
                return
            loaded.run(np.ones((9, loaded.ninputs or 1)), np.ones((9, loaded.ncontrols)))
        elif isinstance(loaded, pkf.Fit):
            loaded.summary()
            loaded.smooth()
        elif isinstance(loaded, pkf.AutoFit):
            loaded.summary()
            loaded.forecast(3).interval()
    except ModelError:
        pass


@pytest.mark.parametrize(
    ("sample", "key", "value"),
    [
        ("fit_general", "params", np.nan),
        ("fit_chosen", "params", np.inf),
        ("fit_harmonics", "slope", 0.5),
        ("fit_vector", "slope", None),
        ("auto_fit", "weights", 0.9),
        ("auto_fit", "power", 7.0),
    ],
)
def test_a_fit_that_contradicts_itself_is_damaged(tmp_path, sample, key, value):
    header, arrays = contents(ROOT / "tests" / "saved" / f"{sample}.npz")
    fit = header["objects"][-1]
    if key in ("params", "weights"):
        arrays[fit[key]["array"]][0] = value
    else:
        fit[key] = value
    rewrite(tmp_path / "fit.npz", header, arrays)
    with pytest.raises(ModelError, match=f"damaged.*{key}"):
        pkf.load(tmp_path / "fit.npz")
