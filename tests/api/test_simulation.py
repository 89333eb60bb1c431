import io
import json

import numpy as np
import pytest

from tests.api.stage import problem, simulated

RADAR = "/v1/detectors/paper-2x2"
SERIES = "/v1/detectors/mean-shift"


def test_simulated_data_can_be_posted_as_they_are_and_meet_their_truth(http):
    drawn = http.post(f"{RADAR}/simulate", json={"seed": 1, "count": 40}).json()
    results = http.post(f"{RADAR}/detect-batch", json=drawn["data"]).json()["results"]
    ratios = [
        np.sum(np.subtract(result["estimate"]["position_m"], truth["position_m"]) ** 2)
        / result["posterior_cost"]
        for result, truth in zip(results, drawn["truth"], strict=True)
        if result["decision"] == "H1r"
    ]
    assert len(ratios) > 10
    assert np.mean(ratios) < 3  # Its mean is 1; with truths out of order it is in the hundreds.


def test_json_and_npy_hold_the_same_draw(http):
    as_json = http.post(f"{RADAR}/simulate", json={"seed": 5}).json()
    as_npy = http.post(f"{RADAR}/simulate", json={"seed": 5}, headers={"Accept": "application/x-npy"})
    frame = np.array(as_json["data"]["iq"], np.float32).view(np.complex64)[..., 0]
    np.testing.assert_array_equal(np.load(io.BytesIO(as_npy.content)), frame)
    assert json.loads(as_npy.headers["jodest-truth"]) == as_json["truth"]
    assert as_npy.headers["jodest-seed"] == "5"


def test_an_empty_body_draws_a_seed_that_repeats_the_draw(http):
    first, second = (http.post(f"{SERIES}/simulate").json() for _ in range(2))
    assert first["data"] != second["data"]
    assert http.post(f"{SERIES}/simulate", json={"seed": first["seed"]}).json() == first


def test_truth_only_gives_the_same_truth(http):
    request = {"seed": 2, "count": 3, "length": 50}
    whole = http.post(f"{SERIES}/simulate", json=request).json()
    assert [len(item["values"]) for item in whole.pop("data")["items"]] == [50] * 3
    assert http.post(f"{SERIES}/simulate", json=request | {"truth_only": True}).json() == whole


def test_h0_has_no_truth(http):
    assert http.post(f"{SERIES}/simulate", json={"hypothesis": "H0", "count": 2}).json()["truth"] is None


def test_a_batch_of_several_chunks_repeats_no_item(http):
    assert len(np.unique(simulated(http, "mean-shift", count=5, length=500_000)[:, 0])) == 5


@pytest.mark.parametrize("name", ["paper-3x3", "variance-shift", "count-rate", "series"])
def test_every_built_in_detects_its_own_simulation(http, name):
    data = http.post(f"/v1/detectors/{name}/simulate", json={"seed": 1}).json()["data"]
    assert http.post(f"/v1/detectors/{name}/detect?posterior=true", json=data).json()["detector"] == name


@pytest.mark.parametrize(
    ("path", "body", "code", "named"),
    [
        (RADAR, {"count": 10_001}, "limit_exceeded", "10,000"),
        (RADAR, {"count": 5000}, "limit_exceeded", ".npy"),
        (SERIES, {"length": 10**18}, "limit_exceeded", "`length`"),
        (SERIES, {"length": 3}, "invalid_input", "at least"),
        (RADAR, {"length": 7}, "invalid_input", "length"),
        (RADAR, {"seed": -1}, "invalid_input", "seed"),
    ],
)
def test_a_bad_request_is_refused(http, path, body, code, named):
    assert named in problem(http.post(f"{path}/simulate", json=body), 422, code)
