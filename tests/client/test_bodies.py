import io
import json

import httpx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jodest_client import Client, Files, InvalidInputError
from tests.client.stage import RESULT, URL, Stage, limits, problem


def sent(request):
    if request.headers["Content-Type"] == "application/x-npy":
        return np.load(io.BytesIO(request.content))
    return json.loads(request.content)


def first_values(request):
    body = sent(request)
    return [item["values"][0] for item in body["items"]] if isinstance(body, dict) else body[:, 0].tolist()


def echo(request):
    return {"results": [RESULT | {"frame_id": value} for value in first_values(request)]}


def test_a_frame_goes_as_binary_bit_for_bit(staged):
    client, requests = staged(RESULT)
    frame = np.random.default_rng(0).normal(size=(6, 4)).astype(np.float32).view(np.complex64).T
    result = client.detect("d", frame, frame_id=7)
    np.testing.assert_array_equal(sent(requests[0]), frame, strict=True)
    assert result.frame_id == 7


@pytest.mark.parametrize(
    "series",
    [
        [1, None, 3],
        np.ma.array([1, 99, 3], mask=[0, 1, 0]),
        pd.Series([1, np.nan, 3]),
        pd.Series([1, pd.NA, 3], dtype="Int64"),
        pd.Series([1, pd.NA, 3], dtype=object),
        pd.DataFrame({"flow": pd.array([1, None, 3], dtype="Float64")}),
    ],
)
def test_every_kind_of_gap_stays_a_gap(staged, series):
    client, requests = staged(RESULT)
    client.detect("d", series)
    np.testing.assert_array_equal(sent(requests[0]).ravel(), [1, np.nan, 3])


@pytest.mark.parametrize(
    ("index", "timestamps"),
    [
        (pd.date_range("2030-01-01", periods=2), ["2030-01-01T00:00:00", "2030-01-02T00:00:00"]),
        (
            pd.date_range("2030-01-01", periods=2, freq="ns", tz="UTC"),
            ["2030-01-01T00:00:00+00:00", "2030-01-01T00:00:00.000000001+00:00"],
        ),
        (pd.DatetimeIndex(["2030-01-01", None]), ["2030-01-01T00:00:00", None]),
        (pd.period_range("2030-01", periods=2, freq="M"), ["2030-01", "2030-02"]),
        ([1871, 1872], [1871, 1872]),
        (pd.period_range("2030-01", periods=2, freq="M")[::-1], ["2030-02", "2030-01"]),
        ([0.5, np.nan], [0.5, None]),
        (["a", "b"], ["a", "b"]),
    ],
)
def test_a_pandas_index_becomes_the_timestamps(staged, index, timestamps):
    client, requests = staged(RESULT)
    client.detect("d", pd.Series([0.1, np.nan], index))
    assert sent(requests[0]) == {"values": [0.1, None], "timestamps": timestamps}


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (3.0, "shape"),
        ([None, "1"], "array of numbers"),
        ([[1, 2], [3]], "array of numbers"),
        ({"values": [1, 2]}, "array of numbers"),
        (pd.Series(["1,5", "2"], name="flow"), "'flow' holds dates or text"),
        (pd.Series([1, np.inf], [1871, 1872]), "infinity"),
    ],
)
def test_what_would_be_misread_is_refused_before_it_is_sent(staged, data, message):
    client, requests = staged(RESULT)
    with pytest.raises(InvalidInputError, match=message):
        client.detect("d", data)
    assert requests == []


def test_options_go_in_the_query_beside_those_of_the_files(staged, tmp_path):
    (file := tmp_path / "shops.xlsx").write_bytes(b"cells")
    client, requests = staged(RESULT, {"results": []})
    client.detect("d", Files(file, sheet="May", column="a"), column="b", header=False, max_detections=3)
    client.detect_batch("d", file, group_column="shop", sheet=None)
    assert [dict(request.url.params) for request in requests] == [
        {"sheet": "May", "column": "b", "header": "false", "max_detections": "3"},
        {"group_column": "shop"},
    ]


@given(
    st.lists(st.integers(1, 40), max_size=30),
    st.booleans(),
    st.booleans(),
    st.integers(600, 3000),
    st.integers(1, 9),
)
def test_a_batch_is_split_within_the_limits_and_keeps_its_order(lengths, ragged, posterior, size, count):
    items = [np.full(length if ragged else 20, float(index)) for index, length in enumerate(lengths)]
    stage = Stage(limits(body=2 * size, json=size, batch=2 * count, posterior=count), echo)
    with Client(URL, transport=httpx.MockTransport(stage)) as client:
        results = client.detect_batch("d", items, posterior=posterior)
    assert [result.frame_id for result in results] == list(range(len(items)))
    for request in stage.requests[1:]:
        assert len(request.content) <= (size if isinstance(sent(request), dict) else 2 * size)
        assert len(first_values(request)) <= (count if posterior else 2 * count)


def test_a_gateway_with_a_smaller_limit_gets_smaller_requests(staged):
    client, _ = staged(
        limits(), lambda request: httpx.Response(413) if len(sent(request)) > 1 else echo(request)
    )
    results = client.detect_batch("d", np.arange(6.0)[:, None])
    assert [result.frame_id for result in results] == list(range(6))


def test_a_bad_item_is_numbered_in_the_whole_batch(staged):
    client, _ = staged(limits(), echo, problem(422, item=1, detail="Item 1: too short."))
    with pytest.raises(InvalidInputError, match=r"^Item 5: too short") as caught:
        client.detect_batch("d", np.zeros((8, 3)))
    assert caught.value.item == 5
