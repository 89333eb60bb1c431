"""The routes give what the library gives, for lists, new front ends, new formats and definitions."""

import io
import json

import numpy as np
import pandas as pd
import pytest

import jodest
from jodest.api.operations import stored_examples
from tests.api.stage import NPY, SMALL_RADAR, STEP, calibrated, npy, problem, simulated

SERIES = "/v1/detectors/mean-shift"
STEPS = np.random.default_rng(2).normal(size=240) + np.repeat([0, 8, -4, 9], 60)
HARBOUR = stored_examples("definitions")["harbour"]["value"]


def test_a_list_of_changes_is_the_librarys_alone_and_in_a_batch(http):
    reply = http.post(f"{SERIES}/detect?max_detections=5", content=npy(STEPS), headers=NPY).json()
    assert [found["estimate"]["tau"] for found in reply["detections"]] == [60, 120, 180]
    expected = jodest.detect("mean-shift", STEPS, max_detections=5)
    assert (reply["summary"], reply["p_value"]) == (expected.summary(), expected.p_value)

    batch = npy([STEPS, np.random.default_rng(3).normal(size=240)])
    cut, empty = http.post(f"{SERIES}/detect-batch?max_detections=2", content=batch, headers=NPY).json()[
        "results"
    ]
    assert len(cut["detections"]) == 2
    assert "multiple_changes" in [warning["code"] for warning in cut["warnings"]]
    assert (empty["decision"], empty["detections"]) == ("H0", [])
    assert "detections" not in http.post(f"{SERIES}/detect", json={"values": STEP}).json()


@pytest.mark.parametrize("route", ["detect", "detect-batch"])
@pytest.mark.parametrize("count", ["0", "-1", "1.5", "many", "100000"])
def test_a_bad_number_of_detections_is_named(http, route, count):
    refusal = http.post(f"{SERIES}/{route}?max_detections={count}", json={"values": STEP})
    assert "max_detections" in problem(refusal, 422, "invalid_input")


def test_simulated_targets_are_found_again(http, name):
    model = HARBOUR["model"] | {"snr_db": 0}
    http.put(f"/v1/detectors/{name}", json={"model": model}).raise_for_status()
    job = calibrated(http, name, trials=200, reliable_fraction=None, max_error_m=30)
    assert (job["request"]["max_error_m"], job["result"]["thresholds"]["lambda"]) == (30, 900)
    drawn = http.post(f"/v1/detectors/{name}/simulate", json={"seed": 1, "targets": 2}).json()
    found = http.post(f"/v1/detectors/{name}/detect?max_detections=4", json=drawn["data"]).json()[
        "detections"
    ]
    truths = sorted(target["position_m"] for target in drawn["truth"])
    np.testing.assert_allclose(sorted(each["estimate"]["position_m"] for each in found), truths, atol=30)


def test_the_truth_of_several_changes_is_a_list_for_each_item(http):
    asked = {"seed": 1, "length": 300, "changes": 3}
    truth = http.post(f"{SERIES}/simulate", json=asked).json()["truth"]
    assert len({change["tau"] for change in truth}) == 3
    assert json.loads(http.post(f"{SERIES}/simulate?format=npy", json=asked).headers["jodest-truth"]) == truth
    assert list(map(len, http.post(f"{SERIES}/simulate", json=asked | {"count": 2}).json()["truth"])) == [
        3,
        3,
    ]
    none = http.post(f"{SERIES}/simulate", json={"changes": 0}).json()
    assert (none["hypothesis"], none["truth"]) == ("H0", [])
    assert "`changes`" in problem(http.post(f"{SERIES}/simulate", json={"targets": 2}), 422, "invalid_input")
    problem(http.post(f"{SERIES}/simulate", json={"changes": 10**12}), 422, "invalid_input")


def test_a_doubtful_definition_draws_the_same_warnings_from_preview_put_and_get(http, name):
    lone = {
        "model": SMALL_RADAR["model"]
        | {key: SMALL_RADAR["model"][key][:1] for key in ("transmitters", "receivers")}
    }
    before = http.get("/v1/detectors").json()
    preview = http.post("/v1/preview", json=lone).json()
    assert "too_few_paths" in [warning["code"] for warning in preview["warnings"]]
    assert preview["error_map"]["rms_error_m"]
    assert http.get("/v1/detectors").json() == before
    path = f"/v1/detectors/{name}"
    assert (
        http.put(path, json=lone).json()["warnings"]
        == http.get(path).json()["warnings"]
        == preview["warnings"]
    )

    refusal = http.post("/v1/preview", json={"model": lone["model"] | {"snr_db": 100}})
    assert "model.snr_db" in problem(refusal, 422, "invalid_input")


def test_every_example_is_a_valid_definition_under_a_valid_name(http):
    examples = http.get("/v1/examples").json()["examples"]
    assert {"harbour", "fmcw-board", "series", "paper-2x2"} <= {example["name"] for example in examples}
    assert len({example["name"] for example in examples}) == len(examples)
    for example in examples:
        assert http.post("/v1/preview", json=example["definition"]).is_success, example["name"]


@pytest.mark.parametrize(
    ("writer", "media_type"),
    [
        ("to_excel", "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet"),
        ("to_parquet", "application/vnd.apache.parquet"),
        ("to_csv", "text/csv"),
    ],
)
def test_a_long_table_gives_a_result_for_each_group(http, writer, media_type):
    days = pd.date_range("2024-01-01", periods=len(STEP))
    shops = [
        pd.DataFrame({"day": days, "shop": shop, "sales": sales})
        for shop, sales in {"a": STEP, "b": STEP[::-1]}.items()
    ]
    getattr(pd.concat(shops), writer)(file := io.BytesIO(), index=False)
    path = f"{SERIES}/detect-batch?group_column=shop&column=sales"
    results = http.post(path, content=file.getvalue(), headers={"Content-Type": media_type}).json()["results"]
    assert [(result["frame_id"], result["estimate"]["tau"]) for result in results] == [("a", 85), ("b", 115)]
    assert results[0]["estimate"]["first_changed_timestamp"].startswith("2024-03-26")


@pytest.mark.acceptance
@pytest.mark.parametrize("example", ["fmcw-board", "range-finder"])
def test_trains_and_real_frames_give_one_answer_in_every_body(http, name, example):
    path = f"/v1/detectors/{name}"
    shape = http.put(path, json=stored_examples("definitions")[example]["value"]).json()["grid"][
        "frame_shape"
    ]
    calibrated(http, name, alpha=0.2, trials=100)
    frame = simulated(http, name)
    assert (list(frame.shape), np.iscomplexobj(frame)) == (shape, example == "fmcw-board")

    bodies = [
        {"content": npy(frame), "headers": NPY},
        {"json": http.post(f"{path}/simulate", json={"seed": 1}).json()["data"]},
        {"files": {"file": ("frame.npy", npy(frame))}},
    ]
    first, *others = (
        http.post(f"{path}/detect?posterior=true", **body).raise_for_status().json() for body in bodies
    )
    assert (
        ("velocity_m_s" in first["estimate"]) == ("range_doppler" in first["posterior"]) == (len(shape) == 3)
    )
    for other in others:
        assert other["estimate"]["position_m"] == pytest.approx(first["estimate"]["position_m"], abs=1e-3)
