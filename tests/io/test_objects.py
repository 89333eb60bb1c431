"""What a Python program holds, and the time axis of a series from any source."""

import io
import json

import numpy as np
import pandas as pd
import pytest

from jodest.core import InvalidInputError
from jodest.io import ItemError, Options, read_data, read_data_batch
from jodest_client import Files
from tests.io.writers import codes, frames, npy, one, radar, raw, series, stacked

FRAME = frames(2, 8)
TEXT = "date,a,b\n2024-01-01,1,5\n2024-01-02,4,3\n2024-01-04,2,8\n"


@pytest.mark.parametrize(
    "data",
    [
        [1, None, 3],
        (1.0, np.nan, 3.0),
        np.array([[1], [np.nan], [3]], ">f4"),
        np.ma.masked_equal([1, -9, 3], -9),
        pd.Series([1, None, 3], dtype="Int64"),
        pd.DataFrame({"x": [1, None, 3]}),
    ],
)
def test_a_series_with_a_gap(data):
    observation = read_data(data, series()).observation
    np.testing.assert_array_equal(observation.values.ravel(), [1, np.nan, 3])
    assert observation.timestamps is None


def test_files_in_every_guise(tmp_path):
    path = tmp_path / "table.csv"
    path.write_text(TEXT)
    with path.open("rb") as file:
        for data in (path, str(path), [path], TEXT.encode(), io.StringIO(TEXT), file, pd.read_csv(path)):
            assert read_data(data, series(), Options(column="b")).observation.values.tolist() == [5, 3, 8]
    assert read_data(Files(path, column="a"), series()).observation.values.tolist() == [1, 4, 2]
    assert [item.frame_id for item in read_data_batch(path, series())] == ["a", "b"]


def test_frames_from_arrays_and_from_a_file_for_each_receiver():
    assert np.array_equal(read_data(FRAME.T, radar()).observation.values, FRAME)
    files = [raw(FRAME[:1]), io.BytesIO(raw(FRAME[1:]))]
    assert np.array_equal(read_data(files, radar(), Options(datatype="cf32_le")).observation.values, FRAME)
    three = frames(3, 2, 8)
    for data in (three, list(three), iter(three), np.concatenate(three, axis=1), npy(three)):
        assert np.array_equal(stacked(read_data_batch(data, radar())), three)


@pytest.mark.parametrize(
    ("data", "complaint"),
    [
        ([1, "2"], "text"),
        (pd.Series(["a", "b"], name="x"), "'x' holds dates or text"),
        ([[1, 2], [3]], "array of numbers"),
        (7, "array of numbers"),
        ([], "no frame or series"),
        (np.ones((3, 9)), "got 3"),
        (pd.DataFrame({"a": [1.5, 3, 2], "b": [4.5, 1, 2]}), "`column=NAME`"),
    ],
)
def test_bad_data_are_explained(data, complaint):
    with pytest.raises(InvalidInputError, match=complaint):
        read_data(data, series())


def test_a_bad_member_of_a_batch_is_named():
    with pytest.raises(ItemError, match="Item 1"):
        read_data_batch([[1, 2], [1, "2"]], series())


def as_json(labels, **options):
    body = {"values": [5, 1, 7][: len(labels)], "timestamps": labels}
    return one(json.dumps(body).encode(), series(), **options)


@pytest.mark.parametrize(
    ("labels", "days"),
    [
        (["1970-01-02", "1970-01-03", "1970-01-06"], [1, 2, 5]),
        (["1970-01-02T01:00+01:00", "1970-01-03T00:00Z", "1970-01-03T12:00"], [1, 2, 2.5]),
        (["1970-01", "1970-02", "1970-04"], [0, 31, 90]),
        (["14/01/1970", "15/01/1970", "01/02/1970"], [13, 14, 31]),
        ([19701230, 19701231, 19710101], [363, 364, 365]),
        ([197011, 197012, 197101], [304, 334, 365]),
        ([19703, 19704, 19711], [181, 273, 365]),
        ([1970123112, 1971010100, 1971010112], [364.5, 365, 365.5]),
        *(
            ([86_400 * unit * day for day in (9000, 9001, 9004)], [9000, 9001, 9004])
            for unit in (1, 10**3, 10**9)
        ),
    ],
)
def test_dates_become_seconds_in_json_and_in_csv(labels, days):
    text = "time,x\n" + "\n".join(f"{label},{value}" for label, value in zip(labels, [5, 1, 7], strict=True))
    for item in (as_json(labels), one(text.encode(), series())):
        assert ((item.observation.times / 86_400).tolist(), item.observation.dated) == (days, True)


@pytest.mark.parametrize(
    ("labels", "times"),
    [
        ([1750, 1760, 1761], [1750, 1760, 1761]),
        (["1750", "1760", "1761"], [1750, 1760, 1761]),
        ([None, 2, 4], [0, 2, 4]),
        (["23:00", "23:30", "00:30"], [82_800, 84_600, 88_200]),
        (["a", "b", "c"], None),
        ([22, 23, 0], None),
    ],
)
def test_other_timestamps_are_not_dated(labels, times):
    observation = as_json(labels).observation
    assert (None if observation.times is None else observation.times.tolist(), observation.dated) == (
        times,
        False,
    )


def test_pandas_and_json_stay_as_sent_for_the_model_to_order():
    labels = ["2024-01-03T00:00:00", "2024-01-01T00:00:00", "2024-01-02T00:00:00"]
    for item in (as_json(labels), read_data(pd.Series([5, 1, 7], pd.to_datetime(labels)), series())):
        observation = item.observation
        assert (observation.values.tolist(), list(observation.timestamps)) == ([5, 1, 7], labels)
        assert (np.argsort(observation.times).tolist(), codes(item)) == ([1, 2, 0], ["rows_reordered"])
    kept = as_json(labels, row_order="file")
    assert (kept.observation.times, kept.warnings) == (None, ())


def test_dates_that_can_be_read_in_two_ways_get_a_warning():
    labels = ["01/02/2024", "01/03/2024", "01/04/2024"]
    assert codes(as_json(labels)) == ["times_not_read"]
    assert np.diff(as_json(labels, date_order="mdy").observation.times).tolist() == [86_400] * 2
