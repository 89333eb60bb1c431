import struct
import sys

import h5py
import numpy as np
import pytest
import scipy.io

from jodest.core import InvalidInputError, LimitError
from jodest.io import Caps, Options, Part, UnsupportedFormatError, open_paths, read_one
from jodest.io.matlab import matlab_variables
from jodest.io.sources import DiskFile
from jodest.io.types import Wanted
from tests.io.writers import BYTES, batch, frames, front_end, mat5, mat73, one, pairs, radar, series, stacked

FRAME = frames(2, 8)
ANY = Wanted(series(), Options(), Caps())


def by_hand(order, array_class, element_type, code, real, imaginary):
    """One complex 2 × 8 matrix, laid out as the MAT-file format's description has it."""

    def element(kind, content):
        return struct.pack(order + "II", kind, len(content)) + content + bytes(-len(content) % 8)

    matrix = (
        element(6, struct.pack(order + "II", 0x800 | array_class, 0))
        + element(5, struct.pack(order + "ii", 2, 8))
        + struct.pack(order + "I4s", 1 << 16 | 1, b"x")
        + b"".join(
            element(element_type, part.astype(order + code).tobytes("F")) for part in (real, imaginary)
        )
    )
    return b"MATLAB 5.0 MAT-file".ljust(124) + struct.pack(order + "HH", 0x100, 0x4D49) + element(14, matrix)


@pytest.mark.parametrize("order", "<>")
def test_integer_classes_are_scaled_and_narrowly_stored_doubles_are_not(order):
    counts = FRAME * 2**15
    integers = one(by_hand(order, 10, 3, "i2", counts.real, counts.imag)).observation
    doubles = one(by_hand(order, 6, 3, "i2", counts.real, counts.imag)).observation
    assert np.array_equal(integers.values, FRAME)
    assert np.array_equal(doubles.values, counts)
    assert (integers.full_scale, doubles.full_scale) == (1.0, None)


@pytest.mark.parametrize("compressed", [False, True])
def test_version_5_agrees_with_scipy(compressed):
    arrays = {
        "single": frames(3, 2, 5).astype(np.complex64),
        "small": np.array([[1, 2, 3]], np.uint8),
        "counts": np.arange(6, dtype=np.int64).reshape(2, 3),
    }
    others = {"text": "hello", "cell": np.array([1, "a"], object), "empty": np.zeros((0, 3))}
    found = matlab_variables(Part("", mat5(others | arrays | {"s": {"t": arrays}}, compressed)), ANY)
    assert set(found) == {prefix + name for name in arrays for prefix in ("", "s.t.")}
    for name, array in found.items():
        assert np.array_equal(array.whole(), arrays[name.removeprefix("s.t.")])


def test_the_one_array_that_fits_is_taken():
    body = mat5({"pulse": frames(1, 5), "t": np.arange(8.0), "iq": FRAME})
    assert np.array_equal(one(body).observation.values, FRAME)


def test_several_arrays_need_a_choice():
    body = mat5({"a": FRAME, "b": 2 * FRAME})
    with pytest.raises(InvalidInputError, match=r"'a', 'b'.*variable=NAME"):
        one(body)
    with pytest.raises(InvalidInputError, match="no numeric variable 'c'"):
        one(body, variable="c")
    assert np.array_equal(one(body, variable="b").observation.values, 2 * FRAME)


def test_frames_may_be_the_last_axis():
    three = frames(3, 2, 8)
    assert np.array_equal(stacked(batch(mat5({"iq": three.T}))), three)


def test_a_series_is_a_vector():
    assert one(mat5({"y": np.arange(9.0), "n": 9}), series()).observation.values.tolist() == [*range(9)]
    with pytest.raises(InvalidInputError, match="rows or its columns"):
        batch(mat5({"y": np.ones((9, 12))}), series())


def test_version_7_3_with_integer_samples_and_several_frames(tmp_path):
    three = frames(3, 2, 8)
    stored = (pairs(three) * 2**15).astype("<i2").view([("real", "<i2"), ("imag", "<i2")])[..., 0]
    (tmp_path / "x.mat").write_bytes(mat73({"scan/iq": stored}))
    (items,) = open_paths([tmp_path / "x.mat"], radar(), Options(variable="scan.iq"))
    assert np.array_equal(stacked(items), three)


def test_version_7_3_never_reads_another_file(tmp_path):
    (tmp_path / "other.mat").write_bytes(mat73({"x": np.ones((1, 9))}))

    def links(document):
        document["linked"] = h5py.ExternalLink(str(tmp_path / "other.mat"), "x")
        document.create_dataset("outside", (9,), "u1", external=[(str(tmp_path / "other.mat"), 0, 9)])

    assert list(matlab_variables(Part("", mat73({"own": np.ones((1, 9))}, links)), ANY)) == ["own"]


@pytest.mark.parametrize(
    "body",
    [
        mat5({"x": np.zeros(10**5)}, compressed=True),
        mat73({}, lambda document: document.create_dataset("x", (10**9, 1), "f8", chunks=(1000, 1))),
    ],
    ids=["7", "7.3"],
)
def test_a_file_that_unpacks_past_the_cap_is_refused(body):
    with pytest.raises(LimitError):
        read_one(body, BYTES, series(), caps=Caps(100_000))


def test_without_h5py_the_extra_is_named(monkeypatch):
    body = mat73({"iq": FRAME})
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(UnsupportedFormatError, match="`matlab` extra"):
        one(body)


def test_a_scan_saved_by_matlab_is_the_same_in_both_versions(shared):
    old, new = (shared / f"data/recordings/matlab/exp_data.{version}.mat" for version in ("mat7", "mat73"))
    expected = scipy.io.loadmat(old, simplify_cells=True)["exp_data"]["time_data"]
    assert expected.shape == (300, 2080)
    for source in (DiskFile(old), DiskFile(new), Part("", new.read_bytes())):
        assert np.array_equal(matlab_variables(source, ANY)["exp_data.time_data"].whole(), expected)
    for file in (old, new):
        with pytest.raises(InvalidInputError, match="real-valued"):
            list(open_paths([file], radar(2080, 300)))
        (items,) = open_paths([file], front_end(2080, 300, real_samples=True))
        assert np.array_equal(stacked(items), expected.T[None])
