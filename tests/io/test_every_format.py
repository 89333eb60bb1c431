"""What holds whatever the format."""

import bz2
import pickle
import subprocess
import sys

import numpy as np
import pytest

from jodest.core import InvalidInputError, LimitError
from jodest.io import (
    Caps,
    ItemError,
    Options,
    UnsupportedFormatError,
    is_plain,
    open_paths,
    read_batch,
    read_one,
)
from tests.io import writers
from tests.io.writers import BYTES, batch, frames, npy, one, radar, raw, series, stacked, wav

FRAME = frames(2, 8)
FORMATS = writers.every_format(FRAME)


@pytest.mark.parametrize("name", FORMATS)
def test_one_frame_is_the_same_in_every_format(name):
    body, content_type, options = FORMATS[name]
    assert np.array_equal(one(body, radar(), content_type, **options).observation.values, FRAME)


@pytest.mark.parametrize("name", FORMATS)
def test_a_file_on_disk_is_recognised_without_a_suffix(name, tmp_path):
    body, _, options = FORMATS[name]
    files = body if isinstance(body, dict) else {"data": body}
    for file, data in files.items():
        (tmp_path / file).write_bytes(data)
    (items,) = open_paths([tmp_path / file for file in files], radar(), Options(**options))
    assert np.array_equal(stacked(items), FRAME[None])


@pytest.mark.parametrize("name", FORMATS)
def test_a_truncated_file_is_called_truncated(name):
    body, content_type, options = FORMATS[name]
    if isinstance(body, dict):
        last = [file for file in body if not file.endswith(("meta", "collection"))][-1]
        body = body | {last: body[last][:-4]}
    else:
        body = body[:1100] if name == "sigmf archive" else body[: len(body) * 7 // 8]
    with pytest.raises(InvalidInputError, match="truncated"):
        one(body, radar(), content_type, **options)


@pytest.mark.parametrize("name", FORMATS)
def test_the_wrong_number_of_channels_is_named(name):
    body, content_type, options = FORMATS[name]
    with pytest.raises(InvalidInputError, match="number of channels"):
        one(body, radar(receivers=3), content_type, **options)


@pytest.mark.parametrize(
    ("body", "options"),
    [
        (npy(FRAME.real), {}),
        (b'{"iq": [[1, 2, 3], [4, 5, 6]]}', {}),
        (raw(FRAME), {"datatype": "rf32_le"}),
        (writers.sigmf(FRAME, datatype="ri16_le"), {}),
        (writers.mat5({"iq": FRAME.real}), {}),
        (writers.scipy_wav(FRAME.real[0]), {}),
    ],
    ids=["npy", "json", "raw", "sigmf", "matlab", "wav"],
)
def test_real_valued_samples_are_named(body, options):
    with pytest.raises(InvalidInputError, match="real-valued"):
        one(body, **options)


@pytest.mark.parametrize("content_type", ["", "text/csv", "application/x-www-form-urlencoded"])
def test_an_unknown_content_type_gets_the_list(content_type):
    with pytest.raises(UnsupportedFormatError, match="application/x-npy"):
        one(npy(FRAME), radar(), content_type)


def test_a_content_type_may_have_parameters_and_capitals():
    item = one(writers.json_frame(FRAME), radar(), "Application/JSON; charset=UTF-8")
    assert np.array_equal(item.observation.values, FRAME)


@pytest.mark.parametrize("content_type", ["application/json", "application/x-npy", BYTES])
def test_an_empty_body_is_called_empty(content_type):
    with pytest.raises(InvalidInputError, match="empty"):
        one(b"", radar(), content_type)


def test_a_file_for_the_other_kind_of_detector_is_named():
    with pytest.raises(UnsupportedFormatError, match=r"is WAV, .* takes a series"):
        one(wav(FRAME), series())
    with pytest.raises(UnsupportedFormatError, match=r"is CSV, .* takes receiver samples"):
        one({"sales.CSV": b"1\n2\n"})


def test_several_frames_are_sent_to_the_batch_route():
    with pytest.raises(InvalidInputError, match=r"got 3.*detect-batch"):
        read_one(npy(frames(3, 2, 8)), "application/x-npy", radar())


def test_a_batch_past_the_cap_is_refused():
    with pytest.raises(LimitError, match="3 items"):
        read_batch(npy(frames(3, 2, 8)), BYTES, radar(), caps=Caps(max_items=2))


def test_files_that_each_hold_every_receiver_are_a_batch():
    both = frames(2, 2, 8)
    assert np.array_equal(stacked(batch({"a.wav": wav(both[0]), "b.npy": npy(both[1])})), both)


def test_files_may_hold_several_receivers_each():
    frame = frames(4, 8)
    assert np.array_equal(stacked(batch({"a": wav(frame[:2]), "b": wav(frame[2:])}, radar(4))), frame[None])


def test_raw_files_as_many_as_the_receivers_need_a_layout_in_a_batch():
    both = frames(2, 2, 8)
    files = {"a": raw(both[0]), "b": raw(both[1])}
    with pytest.raises(InvalidInputError, match="layout=per_receiver"):
        batch(files, datatype="cf32_le")
    assert np.array_equal(stacked(batch(files, datatype="cf32_le", layout="interleaved")), both)


def test_one_file_is_not_a_file_for_each_receiver():
    with pytest.raises(InvalidInputError, match="a file for each of 2"):
        one(raw(FRAME), datatype="cf32_le", layout="per_receiver")


def test_receivers_of_unequal_length_are_refused():
    with pytest.raises(InvalidInputError, match="truncated"):
        batch({"a.wav": wav(frames(1, 16)), "b.wav": wav(frames(1, 8))})


def test_an_error_names_its_file_without_control_characters():
    with pytest.raises(InvalidInputError, match=r"^b\?\[2J.npy: .*truncated"):
        batch({"a.npy": npy(FRAME), "b\x1b[2J.npy": npy(FRAME)[:-1]})


def test_compressed_bytes_are_never_taken_for_a_plain_body():
    options = Options(datatype="cf32_le")
    assert is_plain(raw(FRAME), BYTES, "iq", options)
    assert is_plain(npy(FRAME), "application/x-npy", "iq", options)
    for packed in (
        bz2.compress(bytes(10**5)),
        writers.zipped({"a": raw(FRAME)}),
        writers.mat5({"a": FRAME}, True),
    ):
        assert not is_plain(packed, BYTES, "iq", options)


def test_samples_count_against_the_cap_as_wide_as_they_become():
    body, options = bytes(32 * 1000), Options(datatype="cu8")
    assert len(read_batch(body, BYTES, radar(), options, Caps(4 * len(body)))) == 1000
    with pytest.raises(LimitError):
        read_batch(body, BYTES, radar(), options, Caps(4 * len(body) - 1))


def test_items_and_errors_can_be_sent_to_another_process():
    for text in ("2024-01-01,5\n2024-01-02,7", "year,x\n1990,5\n1991,7", "a,5\nb,7", "10:00,5\n11:00,7"):
        item = one(text.encode(), series())
        assert list(pickle.loads(pickle.dumps(item)).observation.timestamps) == list(
            item.observation.timestamps
        )
    error = pickle.loads(pickle.dumps(ItemError(3, InvalidInputError("No."))))
    assert (error.index, str(error)) == (3, "Item 3: No.")


def test_reading_csv_imports_no_heavy_library():
    program = (
        "import sys, types, jodest.io as io;"
        "io.read_data(b'1\\n5\\n2', types.SimpleNamespace(data_kind='series', shape=(3,)));"
        "print({'pandas', 'pyarrow', 'python_calamine', 'h5py', 'scipy', 'numba'} & set(sys.modules))"
    )
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout == "set()\n"
