"""Both clients against the real service."""

import json

import numpy as np
import pandas as pd
import pytest

from jodest_client import AuthError, ConflictError, Files, InvalidInputError, NotFoundError

KNOWN_STEP = {
    "model": {
        "kind": "changepoint",
        "family": "gaussian_mean",
        "before": {"mean": 0, "std": 1},
        "after": {"mean": np.float32(1), "std": 1},
        "length": 30,
    }
}
QUICK = {"alpha": 0.05, "trials": 400, "progress": False}


def step(at, length=100):
    return np.random.default_rng(0).normal(size=length) + 8 * (np.arange(length) >= at)


def test_an_array_and_its_files_give_one_answer(client, tmp_path):
    simulation = client.simulate("paper-2x2", seed=1)
    result = client.detect("paper-2x2", simulation.data, posterior=True)
    miss = np.subtract(result.estimate.position_m, simulation.truth.position_m)
    assert miss @ miss < 25 * result.posterior_cost
    assert np.sum(result.posterior["probability"]) == pytest.approx(1, abs=1e-5)

    np.save(tmp_path / "frame.npy", simulation.data)
    simulation.data.astype("<c8").tofile(tmp_path / "frame.bin")
    for files in tmp_path / "frame.npy", Files(tmp_path / "frame.bin", datatype="cf32_le", layout="planar"):
        assert client.detect("paper-2x2", files).estimate == result.estimate


def test_a_batch_past_the_limit_matches_single_calls(client):
    limit = client.limits().max_batch_items
    simulations = [client.simulate("paper-2x2", kind, seed=2, count=limit) for kind in ("H1", "H0")]
    assert [len(simulation.truths) for simulation in simulations] == [limit, 0]
    frames = np.concatenate([simulation.data for simulation in simulations])
    singles = [client.detect("paper-2x2", frame).log_likelihood_ratio for frame in frames]
    batch = client.detect_batch("paper-2x2", frames)
    assert [result.log_likelihood_ratio for result in batch] == pytest.approx(singles)


def test_pandas_timestamps_come_back(client):
    table = pd.DataFrame({"a": step(40), "b": step(70)}, pd.date_range("2030-01-01", periods=100))
    table.iloc[5] = np.nan
    assert client.detect("mean-shift", table["a"]).estimate.first_changed_timestamp == "2030-02-10T00:00:00"
    assert [result.estimate.tau for result in client.detect_batch("mean-shift", table)] == [40, 70]


def test_a_table_is_read_as_its_file_would_be(client, tmp_path):
    table = pd.DataFrame({"day": pd.date_range("2030-01-01", periods=100), "a": step(40), "b": step(70)})
    table.to_csv(file := tmp_path / "table.csv", index=False)
    with file.open() as opened:
        forms = table, table.set_index("day"), file, [file], file.read_bytes(), opened
        estimates = [client.detect("mean-shift", data, column="b").estimate for data in forms]
    assert [estimate.first_changed_timestamp[:10] for estimate in estimates] == ["2030-03-12"] * len(forms)


def test_a_table_of_numbers_finds_its_years_and_a_long_one_its_groups(client):
    table = pd.DataFrame({"year": range(1900, 2000), "flow": step(40)})
    assert client.detect("mean-shift", table).estimate.first_changed_timestamp == 1940
    rivers = pd.concat({"a": table, "b": table.assign(flow=step(70))}, names=["river"]).droplevel(1)
    rivers = rivers.set_index("year", append=True)
    for data in rivers, rivers["flow"]:
        results = client.detect_batch("mean-shift", data, group_column="river")
        assert [(result.frame_id, result.estimate.tau) for result in results] == [("a", 40), ("b", 70)]


def test_several_targets_are_drawn_and_listed(client):
    simulation = client.simulate("paper-3x3", seed=1, targets=2)
    result = client.detect("paper-3x3", simulation.data, max_detections=3)
    assert len(simulation.truths) == 2
    assert result.detections[0].estimate == result.estimate
    assert result.summary().startswith(
        f"{len(result.detections)} targets" if result.detections[1:] else "A target"
    )
    batch = client.simulate("paper-3x3", seed=1, targets=2, count=3)
    assert [len(truths) for truths in batch.truths] == [2, 2, 2]


def test_series_of_different_lengths_share_a_batch(client):
    items = [step(10 + index, 50 + index) for index in range(18)]
    assert [result.estimate.tau for result in client.detect_batch("mean-shift", items)] == list(range(10, 28))
    with pytest.raises(InvalidInputError, match="Item 18") as caught:
        client.detect_batch("mean-shift", [*items, [1, 2, 3]])
    assert caught.value.item == 18


def test_the_life_of_a_detector(client, tmp_path):
    assert client.put_detector("life", KNOWN_STEP).calibration is None
    with pytest.raises(ConflictError) as caught:
        client.detect("life", np.zeros(30))
    assert caught.value.code == "not_calibrated"

    first = client.calibrate("life", reliable_fraction=0.5, **QUICK)
    point = first.result.trade_off[-1]
    second = client.calibrate("life", reliable_fraction=point.reliable_fraction, **QUICK)
    assert client.detect("life", np.zeros(30)).thresholds == second.result.thresholds
    assert [job.id for job in client.list_calibrations("life")] == [second.id, first.id]
    assert client.activate_calibration("life", first.id).calibration_id == first.id

    (tmp_path / "life.json").write_text(json.dumps(client.get_detector("life").definition))
    assert client.put_detector("life", tmp_path / "life.json").calibration_id == first.id
    copy = client.import_detector("copy", client.export_detector("life"))
    assert copy.calibration.result.thresholds == first.result.thresholds

    for name in ("life", "copy"):
        client.delete_detector(name)
    assert not {"life", "copy"} & {detector.name for detector in client.list_detectors()}
    with pytest.raises(NotFoundError, match="life"):
        client.get_detector("life")


def test_one_key_is_one_job_and_it_can_be_cancelled(client):
    client.put_detector("slow", KNOWN_STEP)
    request = {"alpha": 0.05, "trials": 50_000_000, "wait": False, "idempotency_key": str(id(client))}
    job = client.calibrate("slow", **request)
    assert client.calibrate("slow", **request).id == job.id
    client.cancel_calibration(job.id)
    assert client.get_calibration(job.id).status == "cancelled"
    client.delete_detector("slow")


def test_background_frames(client):
    definition = client.get_detector("paper-2x2").definition
    definition["model"]["grid_step_m"] = 30_000
    client.put_detector("cluttered", definition)
    quiet = client.simulate("paper-2x2", "H0", seed=3, count=16).data
    assert client.put_background("cluttered", quiet).background_frames == 16
    assert client.delete_background("cluttered").background_frames == 0
    client.delete_detector("cluttered")


def test_keys(connect, server):
    with pytest.raises(AuthError):
        connect(server.url).list_detectors()
    reader = connect(server.url, api_key="the-key-that-may-read")
    assert reader.detect("mean-shift", step(40)).reliable
    with pytest.raises(AuthError):
        reader.put_detector("mine", KNOWN_STEP)
