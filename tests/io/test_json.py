import json

import numpy as np
import pytest

from jodest.core import InvalidInputError, LimitError
from jodest.io import Caps, ItemError, read_one
from tests.io.writers import batch, frames, json_frame, one, radar, series

JSON = "application/json"


def test_null_is_a_gap_and_labels_are_kept():
    body = {
        "values": [1, None, 2.5, True],
        "timestamps": ["a", 2, None, 4.5],
        "frame_id": 7,
        "frame_time": "t",
    }
    item = one(json.dumps(body).encode(), series(), JSON)
    np.testing.assert_array_equal(item.observation.values, [1, np.nan, 2.5, 1])
    assert (item.observation.timestamps, item.frame_id, item.frame_time) == (body["timestamps"], 7, "t")


@pytest.mark.parametrize(
    ("timestamps", "backwards"),
    [
        ([3, 2.5, 1], True),
        (["2021-01-01", "2020-12-31T23:00", "2020-02"], True),
        ([1, 2, 3], False),
        ([2, 2, 2], False),
        ([23, 0, 1], False),
        (["Mar", "Jun", "Dec"], False),
        ([3, "2020-01", None], False),
    ],
)
def test_timestamps_that_run_backwards_are_warned_of(timestamps, backwards):
    item = one(json.dumps({"values": [1, 2, 3], "timestamps": timestamps}).encode(), series(), JSON)
    assert [warning.code for warning in item.warnings] == ["newest_first"] * backwards
    assert item.observation.values.tolist() == [1, 2, 3]


def test_a_gap_may_stand_for_every_dimension():
    item = one(b'{"values": [[1, 2], null, [3, null]]}', series(2), JSON)
    np.testing.assert_array_equal(item.observation.values, [[1, 2], [np.nan, np.nan], [3, np.nan]])


def test_the_series_of_a_batch_may_differ_in_length():
    items = batch(b'{"items": [{"values": [1, 2]}, {"values": [3], "frame_id": "b"}]}', series(), JSON)
    assert [(item.observation.values.tolist(), item.frame_id) for item in items] == [
        ([1, 2], None),
        ([3], "b"),
    ]


def test_a_fault_in_a_batch_names_its_item():
    with pytest.raises(ItemError, match=r"Item 1: .*`values\[0\]`") as caught:
        batch(b'{"items": [{"values": [1]}, {"values": ["2"]}]}', series(), JSON)
    assert caught.value.index == 1


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_json_may_be_saved_by_windows(encoding):
    frame = frames(2, 8)
    item = one(json_frame(frame).decode().encode(encoding), radar(), JSON)
    assert np.array_equal(item.observation.values, frame)


@pytest.mark.parametrize(
    ("body", "complaint"),
    [
        ('{"values": [1, NaN]}', "NaN or infinity"),
        ('{"values": [1, -Infinity]}', "NaN or infinity"),
        ('{"values": [1, 1e999]}', "NaN or infinity"),
        ('{"values": [1, 2', "truncated"),
        ('{"values": [1], "timestamps": ["20', "truncated"),
        ('{"values": [1, 2,]}', "line 1, column"),
        ('{"values": [1, "2"]}', r"number at `values\[1\]`, got the text '2'"),
        ('{"values": [[1, 2], [3]]}', r"`values\[1\]` to be a list of 2"),
        ('{"values": 3}', "to be a list, got 3"),
        ('{"valeus": [1]}', "Unknown field 'valeus'"),
        ("{}", "`values` is missing"),
        ("12", "JSON object"),
        ('{"valeus": [1, 2], "timestmps": [1, 2]}', "Unknown field 'valeus'"),
        ('{"value": [1, 2], "timestamps": [1, 2]}', "Unknown field 'value'"),
        ('{"data": [1, 2]}', "Unknown field 'data'"),
        ('{"itmes": [{"values": [1, 2]}]}', "Unknown field 'itmes'"),
        ('{"values": [1, 2], "posterior": true}', "Unknown field 'posterior'"),
        ('[1, "2"]', "got the text '2'"),
        ('{"values": [1], "timestamps": [{}]}', "`timestamps`"),
        ('{"values": [1], "frame_id": [1]}', "`frame_id`"),
        ('{"items": []}', "batch is empty"),
        ('{"items": 1}', "`items` to be a list"),
        ('{"values": ' + "[" * 500 + "]" * 500 + "}", "Expected a number"),
    ],
    ids=lambda value: value[:30],
)
def test_a_bad_series_is_explained(body, complaint):
    with pytest.raises(InvalidInputError, match=complaint):
        one(body.encode(), series(), JSON)


@pytest.mark.parametrize("sample", ["null", "true", '"1"'])
def test_a_sample_must_be_a_number(sample):
    with pytest.raises(InvalidInputError, match=r"`iq\[0\]\[1\]\[0\]`"):
        one(f'{{"iq": [[[1, 2], [{sample}, 4]]]}}'.encode(), radar(1, 2), JSON)


def test_json_that_would_take_too_much_memory_is_not_parsed():
    with pytest.raises(LimitError):
        read_one(b'{"values": [' + b"[]," * 1000 + b"[]]}", JSON, series(), caps=Caps(50_000))


def test_gaps_cannot_be_multiplied_past_the_cap():
    body = json.dumps({"values": [[0] * 100] + [None] * 100}).encode()
    with pytest.raises(LimitError):
        read_one(body, JSON, series(), caps=Caps(50_000))
