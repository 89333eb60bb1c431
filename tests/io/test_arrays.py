"""The .npy format, and how an array's axes become frames and series."""

import io
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis.extra import numpy as strategies

from jodest.core import InvalidInputError
from jodest.io.npy import npy_view
from tests.io.writers import batch, frames, npy, one, radar, series, stacked, zipped

NPY = "application/x-npy"
FRAME = frames(2, 8)
DTYPES = ["?", "i1", ">u2", "<i8", "<f2", ">f4", "<f8", "<c8", ">c16"]


@pytest.mark.parametrize("dtype", DTYPES)
@given(shape=strategies.array_shapes(max_dims=4))
def test_npy_view_agrees_with_numpy(dtype, shape):
    array = np.arange(np.prod(shape)).reshape(shape).astype(dtype)
    for written in (array, np.asfortranarray(array)):
        assert np.array_equal(npy_view(npy(written)), array)


@pytest.mark.parametrize("version", [(1, 0), (2, 0), (3, 0)])
def test_every_version_of_the_format(version):
    file = io.BytesIO()
    np.lib.format.write_array(file, FRAME, version)
    assert np.array_equal(npy_view(file.getvalue()), FRAME)


@pytest.mark.parametrize("kind", [bytes, bytearray, memoryview])
def test_frames_are_views_of_the_body(kind):
    for array, read in ((FRAME, lambda *args: [one(*args)]), (frames(3, 2, 8), batch)):
        body = kind(npy(array))
        for item in read(body, radar(), NPY):
            assert np.shares_memory(item.observation.values, np.frombuffer(body, np.uint8))


def test_big_endian_samples_become_native():
    values = one(npy(FRAME.astype(">c8")), radar(), NPY).observation.values
    assert values.dtype.isnative
    assert np.array_equal(values, FRAME)


@pytest.mark.parametrize(
    ("body", "complaint"),
    [
        (npy(np.array([{}, 1], object)), "pickled"),
        (pickle.dumps(FRAME), "pickled"),
        (npy(FRAME)[:3], "truncated"),
        (npy(FRAME)[:40], "truncated"),
        (npy(FRAME) + b"x", "bytes after"),
        (npy(np.zeros(3, "i2,i2")), "records"),
        (npy(np.array(["a"])), "type '<U1'"),
        (npy(np.zeros((0, 2, 8), complex)), "empty"),
        (npy(np.array(1j)), "no frame"),
        (npy(FRAME).replace(b"(2, 8)", b"(-2,8)"), "damaged"),
        (npy(frames(2, 7)), r"shape \(2, 8\).*got \(2, 7\)"),
        (npy(frames(2, 11)), "1 frame and 3 samples more"),
        (b"just some words", "numpy.save"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_npy_is_explained(body, complaint):
    with pytest.raises(InvalidInputError, match=complaint):
        one(body, radar(), NPY)


@pytest.mark.parametrize("axes", [(0, 1, 2), (0, 2, 1), (1, 2, 0), (2, 1, 0), (1, 0, 2), (2, 0, 1)])
def test_axes_may_come_in_any_order_that_their_sizes_tell(axes):
    three = frames(3, 2, 8)
    assert np.array_equal(stacked(batch(npy(three.transpose(axes)))), three)


def test_the_documented_order_wins_and_no_other_is_guessed():
    square, two = frames(4, 4), frames(2, 2, 8)
    assert np.array_equal(one(npy(square), radar(4, 4)).observation.values, square)
    assert np.array_equal(stacked(batch(npy(two))), two)
    with pytest.raises(InvalidInputError, match="more than one way"):
        batch(npy(two.T))


def test_a_long_recording_is_cut_into_frames():
    three = frames(3, 2, 8)
    recording = np.concatenate(three, axis=1)
    assert np.array_equal(stacked(batch(npy(recording))), three)
    assert np.array_equal(stacked(batch(npy(recording.T))), three)


def test_each_receiver_may_have_a_file_of_frames():
    three = frames(3, 2, 8)
    assert np.array_equal(stacked(batch({"a": npy(three[:, 0]), "b": npy(three[:, 1])})), three)


@pytest.mark.parametrize("shape", [(12,), (12, 1), (1, 12)])
def test_a_series_may_be_a_row_or_a_column(shape):
    assert one(npy(np.arange(12).reshape(shape)), series(), NPY).observation.values.tolist() == [*range(12)]


def test_the_leading_axis_of_series_is_the_batch():
    values = np.arange(24.0).reshape(12, 2)
    assert np.array_equal(stacked(batch(npy(values), series())), values)
    assert np.array_equal(stacked(batch(npy(values), series(2))), values[None])
    with pytest.raises(InvalidInputError, match="complex"):
        one(npy(FRAME[0]), series(), NPY)


def test_variable_picks_an_array_of_a_npz():
    body = zipped({"time.npy": npy(np.arange(8.0)), "iq.npy": npy(FRAME)})
    assert np.array_equal(one(body, variable="iq").observation.values, FRAME)
    with pytest.raises(InvalidInputError, match="'iq', 'time'"):
        one(body, variable="other")
    with pytest.raises(InvalidInputError, match="variable=NAME"):
        one(body)
