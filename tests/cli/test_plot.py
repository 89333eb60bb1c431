import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.dates import date2num
from matplotlib.image import imread

from jodest import Detector
from jodest.plot.radar import ellipse
from tests.cli.scenes import sweeping_radar


def drawn(detector, data, **options):
    result = detector.detect(data, **options)
    return result, result.plot().axes


def labelled(axes, label):
    return next(artist for artist in axes.get_children() if artist.get_label() == label)


def test_the_change_is_drawn_between_its_two_values(built_in):
    values = np.r_[np.tile([0.0, 1], 15), np.tile([9.0, 8], 10)]
    values[5] = np.nan
    _, (top, bottom) = drawn(built_in("mean-shift"), pd.Series(values, [f"t{n}" for n in range(50)]))
    assert list(labelled(top, "Estimate (H1r)").get_xdata()) == [29.5, 29.5]
    np.testing.assert_array_equal(top.lines[0].get_ydata()[::2], values)
    mass, edges, _ = labelled(bottom, "Posterior").get_data()
    assert edges[mass.argmax() :][:2].tolist() == [29, 30]
    assert all(tick.get_text() == f"t{tick.get_position()[0]}" for tick in bottom.get_xticklabels())


def test_every_change_and_segment_is_drawn_at_its_date_whatever_the_order_of_the_rows(built_in):
    days, rng = pd.date_range("2030-01-01", periods=90), np.random.default_rng(0)
    sales = pd.Series(np.repeat([0, 20, 5], 30) + rng.normal(size=90), days).iloc[rng.permutation(90)]
    _, (top, bottom) = drawn(built_in("mean-shift"), sales, max_detections=5)
    start = date2num(days[0])
    lines = {
        label: [line for line in top.lines if line.get_label() == label]
        for label in ("Estimate (H1r)", "Fitted segment")
    }
    assert [line.get_xdata()[0] - start for line in lines["Estimate (H1r)"]] == [29.5, 59.5]
    segments = {(*(line.get_xdata() - start), round(line.get_ydata()[0])) for line in lines["Fitted segment"]}
    assert segments == {(0, 29, 0), (30, 59, 20), (60, 89, 5)}
    np.testing.assert_array_equal(top.lines[0].get_ydata()[::2], sales.sort_index())
    mass, edges, _ = labelled(bottom, "Posterior").get_data()
    assert edges[mass.argmax()] - start == 29


def test_the_map_s_shading_is_centred_on_the_estimate(paper, frames):
    result, (_, close) = drawn(paper, frames[1])
    estimate_km = np.array(result.estimate.position_m) / 1000
    assert labelled(close, "Estimate (H1r)" if result.reliable else "Doubtful estimate (H1u)").get_xydata()[
        0
    ] == pytest.approx(estimate_km)
    (image,) = close.images
    mass = np.asarray(image.get_array())[..., 3] ** 2
    centres = [
        np.average(np.linspace(low, high, 2 * len(weights) + 1)[1::2], weights=weights)
        for (low, high), weights in zip(
            np.reshape(image.get_extent(), (2, 2)), (mass.sum(0), mass.sum(1)), strict=True
        )
    ]
    cell_km = np.ptp(image.get_extent()[:2]) / mass.shape[1] + np.ptp(image.get_extent()[2:]) / mass.shape[0]
    assert image.origin == "lower"
    assert centres == pytest.approx(estimate_km, abs=cell_km)


def test_the_ellipse_holds_95_percent_of_a_gaussian():
    covariance = np.array([[4, 3, 1], [3, 9, 1], [1, 1, 2]])
    offsets = ellipse({"position_m": [10, 20, 30], "covariance_m2": covariance.tolist()}) - [10, 20]
    distances = np.einsum("ni,ij,nj->n", offsets, np.linalg.inv(covariance[:2, :2]), offsets)
    assert 1 - np.exp(-distances / 2) == pytest.approx(0.95)


@pytest.mark.parametrize("coordinates", [1, 2])
def test_each_moving_target_is_drawn_with_its_velocity_beside_the_range_doppler_map(coordinates):
    radar = Detector(sweeping_radar(coordinates)).calibrate(
        0.1, max_error_m=1, trials=100, workers=0, progress=False
    )
    result, (scene, _, doppler, _) = drawn(radar, radar.simulate(seed=1, targets=2).data, max_detections=3)
    estimates = [target.estimate for target in result.detections]
    arrows = np.array(
        [line.get_xydata()[:, :coordinates] for line in scene.lines if line.get_gid() == "velocity"]
    )
    assert len(estimates) == 2
    np.testing.assert_allclose(arrows[:, 0], [estimate.position_m for estimate in estimates])
    scales = (arrows[:, 1] - arrows[:, 0]) / [estimate.velocity_m_s for estimate in estimates]
    assert scales == pytest.approx(abs(scales[0, 0]))

    (mesh,) = doppler.collections
    row, column = np.unravel_index(mesh.get_array().argmax(), mesh.get_array().shape)
    peak = mesh.get_coordinates()[row : row + 2, column : column + 2].mean(axis=(0, 1))
    echoes = [(2 * np.linalg.norm(each.position_m), each.range_rates_m_s[0]) for each in estimates]
    assert any(list(peak) == pytest.approx(echo, abs=0.6) for echo in echoes)


def test_with_no_detection_there_is_one_panel(paper, frames, built_in):
    assert len(drawn(paper, frames[0])[1]) == 1
    assert len(drawn(built_in("series"), np.ones(20))[1]) == 1


def test_a_png_is_written_whatever_the_column_is_called(jodest, sales):
    Path("odd.csv").write_text("year,売上 $\\frac$\n" + "".join(sales), "utf-8")
    run = jodest("detect", "series", "odd.csv", "--plot", "out.png")
    assert (run.status, "posterior" in run.results[0]) == (0, False)
    mark = np.array([0xC8, 0x40, 0x0E]) / 255
    assert (np.abs(imread("out.png")[..., :3] - mark).max(axis=-1) < 0.02).sum() > 300


def test_of_many_frames_the_strongest_is_drawn(jodest, frames):
    np.save("take.npy", frames)
    results = jodest("detect", "paper-2x2", "take.npy", "--plot", "out.svg").results
    strongest = max(results, key=lambda result: result["log_likelihood_ratio"])
    assert f"take.npy · frame {strongest['frame_id']}" in Path("out.svg").read_text("utf-8")


def test_without_matplotlib_the_extra_is_named(jodest, sales, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    run = jodest("detect", "series", "sales.csv", "--plot", "out.png")
    assert (run.status, run.out) == (1, "")
    assert "`plot` extra" in run.err
