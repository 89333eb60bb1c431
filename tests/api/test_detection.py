import json

import numpy as np
import pytest

from jodest.core import Observation
from jodest.io import Item
from tests.api.stage import JSON, NPY, STEP, npy, problem, simulated

RADAR = "/v1/detectors/paper-2x2/detect"
SERIES = "/v1/detectors/mean-shift/detect"


def iq(frame):
    return np.stack([frame.real, frame.imag], axis=-1).tolist()


def test_a_frame_gets_the_detectors_own_answer_on_a_thread_or_inline(http, service, frames):
    expected = service.get("paper-2x2").decider.answer(Item(Observation(frames[0])))
    assert expected["decision"] != "H0"
    for _ in range(5):
        assert http.post(RADAR, content=npy(frames[0]), headers=NPY).json() == expected


def test_every_body_gives_the_same_result(http, frames):
    frame = frames[0]
    raw = {"Content-Type": "application/octet-stream"}
    receivers = [("file", (f"rx{n}.npy", npy(row))) for n, row in enumerate(frame)]
    responses = [
        http.post(RADAR, json={"iq": iq(frame)}),
        http.post(f"{RADAR}?datatype=cf32_le&layout=planar", content=frame.tobytes(), headers=raw),
        http.post(f"{RADAR}?datatype=cf32_le", content=frame.T.tobytes(), headers=raw),
        http.post(RADAR, files={"file": ("frame.npy", npy(frame))}),
        http.post(RADAR, files=receivers),
        http.post(RADAR, content=iter([npy(frame)[:1001], npy(frame)[1001:]]), headers=NPY),
    ]
    expected = http.post(RADAR, content=npy(frame), headers=NPY).json()
    assert [response.json() for response in responses] == [expected] * len(responses)


def test_no_estimate_under_h0(http):
    result = http.post(SERIES, json={"values": [3.0] * 50}).json()
    assert (result["decision"], result["estimate"], result["posterior_cost"]) == ("H0", None, None)
    assert not {"frame_id", "frame_time", "posterior"} & result.keys()


@pytest.mark.parametrize("label", [0, "", 1_700_000_000_123_456_789, 0.1, "007", '<b>"é\n\u2028'])
def test_labels_in_the_body_come_back_unchanged(http, label):
    result = http.post(SERIES, json={"values": STEP, "frame_id": label, "frame_time": label}).json()
    assert json.dumps([result["frame_id"], result["frame_time"]]) == json.dumps([label, label])


def test_labels_in_the_query_come_back_as_text(http):
    labels = {"frame_id": "007 é&", "frame_time": "2026-03-01T12:00:00.000000125+01:00"}
    assert labels.items() <= http.post(SERIES, params=labels, content=npy(STEP), headers=NPY).json().items()


def test_a_batch_keeps_its_order(http, frames):
    singles = [http.post(RADAR, content=npy(frame), headers=NPY).json() for frame in frames]
    batch = http.post(f"{RADAR}-batch", content=npy(np.tile(frames, (30, 1, 1))), headers=NPY)
    assert batch.json()["results"] == singles * 30


def test_a_batch_of_series_may_differ_in_length(http):
    items = [{"values": STEP[start:], "frame_id": start} for start in (0, 10, 40)]
    results = http.post(f"{SERIES}-batch", json={"items": items}).json()["results"]
    assert [(r["frame_id"], r["estimate"]["tau"]) for r in results] == [(0, 85), (10, 75), (40, 45)]


def test_a_batch_names_its_first_bad_item(http, frames):
    spoiled = np.tile(frames, (10, 1, 1))
    spoiled[[137, 138, 190], 0, 0] = np.nan
    response = http.post(f"{RADAR}-batch", content=npy(spoiled), headers=NPY)
    assert problem(response, 422, "invalid_input").startswith("Item 137:")
    assert response.json()["item"] == 137


def test_csv_options_come_from_the_query(http):
    text = "flat,step\n" + "".join(f"{index % 2},{value}\n" for index, value in enumerate(STEP))
    response = http.post(
        f"{SERIES}?column=step&time_column=none", content=text, headers={"Content-Type": "text/csv"}
    )
    assert response.json()["estimate"]["tau"] == 85


def test_a_readers_warning_reaches_the_result(http):
    rows = [f"{1800 + index},{value}\n" for index, value in enumerate(STEP)]
    response = http.post(
        SERIES, content="year,x\n" + "".join(rows[::-1]), headers={"Content-Type": "text/csv"}
    )
    assert "rows_reordered" in [warning["code"] for warning in response.json()["warnings"]]


def test_the_posterior_of_a_frame_is_a_bounded_map(http, frames):
    posterior = http.post(f"{RADAR}?posterior=true", content=npy(frames[0]), headers=NPY).json()["posterior"]
    assert max(np.shape(posterior["probability"])) <= 64
    assert np.sum(posterior["probability"]) == pytest.approx(1, abs=0.01)


def test_the_posterior_of_a_series_comes_with_the_series(http):
    values = [None, *STEP[1:]]
    body = {"values": values, "timestamps": list(range(1800, 2000))}
    series = http.post(f"{SERIES}?posterior=true", json=body).json()["posterior"]["series"]
    assert series["low"] == series["high"] == values
    assert series["timestamps"] == body["timestamps"]


def test_a_long_series_is_previewed_by_its_range_in_each_bin(http):
    values = np.random.default_rng(0).normal(size=12_345)
    series = http.post(f"{SERIES}?posterior=true", content=npy(values), headers=NPY).json()["posterior"][
        "series"
    ]
    bins = np.split(values, series["index"][1:])
    assert len(bins) == 1000
    assert (series["low"], series["high"]) == ([min(part) for part in bins], [max(part) for part in bins])


@pytest.mark.parametrize("scale", [0, 1e25])
def test_silent_and_deafening_frames_get_finite_numbers(http, frames, scale):
    response = http.post(RADAR, content=npy(frames[0] * np.float32(scale)), headers=NPY)
    assert np.isfinite(response.raise_for_status().json()["log_likelihood_ratio"])


@pytest.mark.parametrize(
    ("body", "headers", "named"),
    [
        (npy(np.zeros((3, 400), np.complex64)), NPY, "500"),
        (npy(np.full((2, 500), np.nan, np.complex64)), NPY, "finite"),
        (npy(np.zeros((2, 500), np.complex64))[:-9], NPY, "truncated"),
        (npy(np.array([{}]), allow_pickle=True), NPY, "pickle"),
        (b"", NPY, "empty"),
        (b'{"iq": [[[NaN, 0]]]}', JSON, "NaN"),
        (b'{"iq": [[[1e999, 0]]]}', JSON, "infinit"),
        (b'{"iqq": []}', JSON, "iqq"),
        (b"junk", {"Content-Type": "multipart/form-data"}, "boundary"),
        (b"junk", {"Content-Type": "multipart/form-data; boundary=x"}, "boundary"),
        (b"--x\r\n\r\nabc", {"Content-Type": "multipart/form-data; boundary=x"}, "truncated"),
        (b"--x\r\n\r\nabc\r\n--x--", {"Content-Type": "multipart/form-data; boundary=x"}, "filename"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_body_is_told_what_was_expected(http, body, headers, named):
    assert named in problem(http.post(RADAR, content=body, headers=headers), 422, "invalid_input")


@pytest.mark.parametrize("headers", [{}, {"Content-Type": "text/csv"}, {"Content-Type": "image/png"}])
def test_an_unknown_content_type_is_told_the_known_ones(http, headers):
    response = http.post(RADAR, content=b"1,2", headers=headers)
    assert "application/x-npy" in problem(response, 415, "unsupported_media_type")


def test_a_compressed_body_is_refused_not_misread(http):
    response = http.post(SERIES, content=npy(STEP), headers=NPY | {"Content-Encoding": "gzip"})
    assert "Content-Encoding" in problem(response, 415, "unsupported_media_type")


@pytest.mark.parametrize(
    ("query", "named"),
    [
        ("posteriour=true", "posteriour"),
        ("posterior=maybe", "boolean"),
        ("posterior=true&posterior=false", "once"),
        ("layout=wavy", "planar"),
        ("frame_id=%ff", "UTF-8"),
    ],
)
def test_a_bad_query_is_no_silent_default(http, query, named):
    assert named in problem(http.post(f"{SERIES}?{query}", json={"values": STEP}), 422, "invalid_input")


def test_detecting_needs_a_detector_and_a_calibration(http, radar):
    body = npy(simulated(http, radar))
    for route in ("detect", "detect-batch"):
        problem(http.post(f"/v1/detectors/{radar}/{route}", content=body, headers=NPY), 409, "not_calibrated")
        problem(http.post(f"/v1/detectors/absent/{route}", content=body, headers=NPY), 404, "not_found")


def test_detection_never_asks_the_database(http, service, monkeypatch):
    monkeypatch.setattr(service, "find", None)
    assert http.post(SERIES, json={"values": STEP}).json()["estimate"]["tau"] == 85
