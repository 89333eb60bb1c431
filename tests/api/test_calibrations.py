from jodest.service import TooManyError
from tests.api.stage import NPY, QUICK_CALIBRATION, SMALL_RADAR, calibrated, finished, npy, problem, simulated


def calibration_in_use(http, name):
    response = http.post(f"/v1/detectors/{name}/detect", content=npy(simulated(http, name)), headers=NPY)
    return response.json().get("calibration_id")


def test_a_job_is_found_at_its_location_and_becomes_active(http, radar):
    accepted = http.post(f"/v1/detectors/{radar}/calibrations", json=QUICK_CALIBRATION)
    assert accepted.status_code == 202
    job = finished(http, http.get(accepted.headers["location"]).json())
    assert (job["id"], job["status"], job["progress"]) == (accepted.json()["id"], "succeeded", 1)
    assert job["result"]["thresholds"].keys() == {"log_gamma", "lambda"}
    assert http.get(f"/v1/detectors/{radar}").json()["calibration"] == job
    assert calibration_in_use(http, radar) == job["id"]


def test_an_idempotency_key_starts_one_job(http, radar):
    path, key = f"/v1/detectors/{radar}/calibrations", {"Idempotency-Key": "once"}
    first, second = (http.post(path, json=QUICK_CALIBRATION, headers=key) for _ in range(2))
    assert first.headers["location"] == second.headers["location"]
    assert len(http.get(path).json()["calibrations"]) == 1
    problem(http.post(path, json=QUICK_CALIBRATION | {"seed": 2}, headers=key), 409, "conflict")
    too_long = http.post(path, json=QUICK_CALIBRATION, headers={"Idempotency-Key": "k" * 256})
    assert "Idempotency-Key" in problem(too_long, 422, "invalid_input")


def test_an_earlier_calibration_can_be_reactivated_for_its_own_definition(http, radar):
    path = f"/v1/detectors/{radar}"
    first, second = calibrated(http, radar), calibrated(http, radar, reliable_fraction=0.8)
    listed = http.get(f"{path}/calibrations").json()["calibrations"]
    assert [job["id"] for job in listed] == [second["id"], first["id"]]
    http.put(f"{path}/active-calibration", json={"id": first["id"]}).raise_for_status()
    assert calibration_in_use(http, radar) == first["id"]

    http.put(path, json={"model": SMALL_RADAR["model"] | {"snr_db": 0}})
    problem(http.put(f"{path}/active-calibration", json={"id": first["id"]}), 409, "conflict")
    assert calibration_in_use(http, radar) is None


def test_a_cancelled_job_leaves_the_earlier_calibration(http, radar):
    earlier = calibrated(http, radar)
    job = http.post(f"/v1/detectors/{radar}/calibrations", json={"alpha": 0.01, "trials": 5_000_000}).json()
    assert http.delete(f"/v1/calibrations/{job['id']}").json()["status"] == "cancelled"
    assert calibration_in_use(http, radar) == earlier["id"]


def test_an_unreachable_beta_is_a_problem_that_says_what_would_do(http, name):
    http.put(f"/v1/detectors/{name}", json={"model": SMALL_RADAR["model"] | {"snr_db": -15}})
    calibrated(http, name)
    request = {"alpha": 0.05, "trials": 400, "seed": 1, "beta": 1e-3}
    assert "beta" in problem(
        http.post(f"/v1/detectors/{name}/calibrations", json=request), 422, "unreachable"
    )


def test_a_full_job_queue_says_when_to_come_back(http, service, monkeypatch):
    def refuse(*_):
        raise TooManyError("Too many jobs are queued.", retry_after_s=7)

    monkeypatch.setattr(service, "submit", refuse)
    response = http.post("/v1/detectors/paper-2x2/calibrations", json=QUICK_CALIBRATION)
    problem(response, 429, "too_many")
    assert response.headers["retry-after"] == "7"
