import json

import pytest

from tests.api.stage import JSON, NPY, SMALL_RADAR, calibrated, npy, problem, simulated

BINARY = {"Content-Type": "application/octet-stream"}


def changed(**fields):
    return SMALL_RADAR | {"model": SMALL_RADAR["model"] | fields}


def test_the_built_ins_are_listed_as_calibrated(http):
    listed = http.get("/v1/detectors").json()["detectors"]
    ready = {entry["name"] for entry in listed if entry["builtin"] and entry["calibration_id"]}
    assert ready == {"paper-2x2", "paper-3x3", "mean-shift", "variance-shift", "count-rate", "series"}


def test_a_detector_is_created_replaced_read_and_deleted(http, name):
    path = f"/v1/detectors/{name}"
    assert http.put(path, json=SMALL_RADAR).status_code == 201
    replaced = http.put(path, json=changed(snr_db=5))
    assert (replaced.status_code, replaced.json()["model"]["snr_db"]) == (200, 5)
    assert http.get(path).json() == replaced.json()
    assert replaced.json()["grid"]["cells"] > 0
    assert http.delete(path).status_code == 204
    problem(http.get(path), 404, "not_found")


def test_a_built_in_cannot_be_changed(http):
    problem(http.put("/v1/detectors/paper-2x2", json=SMALL_RADAR), 409, "conflict")
    problem(http.delete("/v1/detectors/paper-2x2"), 409, "conflict")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_definition_saved_on_windows_is_the_same_definition(http, radar, encoding):
    path = f"/v1/detectors/{radar}"
    before = http.get(path).json()
    text = json.dumps(SMALL_RADAR, indent=2).replace("\n", "\r\n")
    assert http.put(path, content=text.encode(encoding), headers=JSON).json() == before


@pytest.mark.parametrize(
    ("body", "named"),
    [
        (json.dumps(changed(snr_bd=3)), "snr_bd"),
        (json.dumps(changed(snr_db=float("nan"))), "finite"),
        (json.dumps(changed(kind="sonar")), "mimo_radar"),
        (json.dumps(changed(frame_samples=10**9)), "frame_samples"),
        ('{"model": 1e999}', "finite"),
        ('{"model": {},\n}', "at line"),
        ('{"model": "\\ud800"}', "JSON"),
        ("[" * 100_000, "JSON"),
        ("[]", "object"),
        ("", "model"),
    ],
    ids=lambda value: value[:12],
)
def test_a_bad_definition_names_its_fault_and_leaves_the_old_one(http, radar, body, named):
    path = f"/v1/detectors/{radar}"
    before = http.get(path).json()
    assert named in problem(http.put(path, content=body, headers=JSON), 422, "invalid_input")
    assert http.get(path).json() == before


def test_a_huge_bad_definition_gets_a_short_problem_without_its_values(http, name):
    model = changed(receivers=[{"position_m": "secret"}] * 30, **{"x" * 50_000: "secret"})
    response = http.put(f"/v1/detectors/{name}", json=model)
    assert "more errors" in problem(response, 422, "invalid_input")
    assert "secret" not in response.text


def test_a_form_cannot_change_state(http, radar):
    for route in ("calibrations", "import"):
        response = http.post(
            f"/v1/detectors/{radar}/{route}", content="{}", headers={"Content-Type": "text/plain"}
        )
        assert "Content-Type" in problem(response, 415, "unsupported_media_type")


@pytest.mark.parametrize("bad", ["a%20b", "%00", "%ff", "-a", "é", "a" * 65, "a%0d%0aX:1"])
def test_a_bad_name_is_refused(http, bad):
    problem(http.put(f"/v1/detectors/{bad}", json=SMALL_RADAR), 422, "invalid_input")
    for path in (
        f"detectors/{bad}",
        f"detectors/{bad}/export",
        f"detectors/{bad}/calibrations",
        f"calibrations/{bad}",
    ):
        problem(http.get(f"/v1/{path}"), 404, "not_found")


def test_background_frames_are_part_of_the_definition(http, radar):
    path = f"/v1/detectors/{radar}"
    bare = http.get(path).json()
    frames = simulated(http, radar, hypothesis="H0", count=32)
    learned = http.put(f"{path}/background", content=npy(frames), headers=NPY).json()
    assert learned["background_frames"] == 32
    assert learned["definition_hash"] != bare["definition_hash"]
    assert http.delete(f"{path}/background").json() == bare


def test_an_import_detects_as_the_exported_detector_did(http, radar):
    path = f"/v1/detectors/{radar}"
    calibrated(http, radar)
    frame = npy(simulated(http, radar))
    before = http.post(f"{path}/detect", content=frame, headers=NPY).json()
    exported = http.get(f"{path}/export")
    assert exported.headers["content-disposition"] == f'attachment; filename="{radar}.jodest"'
    http.delete(path)

    problem(http.post(f"{path}/import", content=exported.content[:-20], headers=BINARY), 422, "invalid_input")
    imported = http.post(f"{path}/import", content=exported.content, headers=BINARY)
    assert imported.status_code == 201
    after = http.post(f"{path}/detect", content=frame, headers=NPY).json()
    assert after == before | {"calibration_id": imported.json()["calibration_id"]}
