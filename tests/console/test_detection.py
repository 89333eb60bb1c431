import io
import json

import numpy as np
import pandas as pd
import pytest

from jodest.io import Options
from jodest_client import Client
from tests.cli.scenes import sweeping_radar
from tests.console.actions import box, choose_files, drop_text, expect, press, simulate
from tests.docs.pages import ROOT, blocks
from tests.support.server import live_server

pytestmark = pytest.mark.acceptance

MARKUP = "<img src=x onerror=boom()>"
STEP = np.random.default_rng(0).normal(size=60) + 8 * (np.arange(60) >= 25)


def simulated(http, seed):
    data = http.post("/detectors/paper-2x2/simulate", json={"seed": seed}).json()["data"]
    return http.post("/detectors/paper-2x2/detect", json=data).json()


def first_seed(http, decision):
    return next(seed for seed in range(100) if simulated(http, seed)["decision"] == decision)


def shown_reply(page):
    return json.loads(page.locator("#evidence pre").text_content())


def npy(array):
    np.save(buffer := io.BytesIO(), array)
    return buffer.getvalue()


def test_each_decision_is_put_in_plain_words(visit, server, http):
    page = visit(server.url)
    for decision, words in ("H1r", "position counts as reliable"), ("H1u", "do not trust the position"):
        simulate(page, "Simulate a target", first_seed(http, decision))
        expect(page.locator("#verdict")).to_contain_text(words)
    simulate(page, "Simulate no target", 1000)
    expect(page.locator("#verdict")).to_contain_text("No target found")
    expect(page.locator(".chart .receiver")).to_have_count(2)
    expect(page.locator(".chart .estimate").and_(page.locator("#evidence *"))).to_have_count(0)


def test_the_map_draws_the_numbers_of_the_reply(visit, server, http):
    seed = first_seed(http, "H1r")
    estimate = simulated(http, seed)["estimate"]
    page = visit(server.url)
    simulate(page, "Simulate a target", seed)
    scene = page.get_by_role("img", name="The whole scene")

    *origin, width, height = box(scene.locator(".region"))
    assert width == pytest.approx(height, rel=1e-3)
    metres = np.array([1, -1]) * 150_000 / width

    def place(shape):
        return (np.array(box(shape)[:2]) - origin) * metres

    np.testing.assert_allclose(place(scene.locator(".estimate")), estimate["position_m"], atol=50)
    np.testing.assert_allclose(place(scene.locator(".receiver").last), [0, 2000], atol=50)
    reach = np.sqrt(5.991 * np.diag(estimate["covariance_m2"]))  # χ² with two degrees, at 95%
    np.testing.assert_allclose(np.array(box(scene.locator(".ellipse"))[2:]) * metres[0], 2 * reach, rtol=0.01)

    # A cell's opacity is the root of its probability, so their centroid must be the posterior mean.
    x, y, weights = np.transpose(
        scene.locator(".mass").evaluate_all(
            """cells => cells.map(cell => { const b = cell.getBBox();
               return [b.x + b.width / 2, b.y + b.height / 2, cell.getAttribute("fill-opacity") ** 2] })"""
        )
    )
    centroid = (np.average([x, y], axis=1, weights=weights) - origin) * metres
    assert np.linalg.norm(centroid - estimate["position_m"]) < 0.1 * np.linalg.norm(reach)


def test_a_recording_of_several_frames_plays(visit, server, http):
    request = {"seed": 5, "count": 3}
    frames = http.post("/detectors/paper-2x2/simulate?format=npy", json=request).content
    expected = http.post(
        "/detectors/paper-2x2/detect-batch", content=frames, headers={"Content-Type": "application/x-npy"}
    ).json()["results"]
    page = visit(server.url)
    choose_files(page, {"frames.npy": frames})
    assert [result["decision"][:2] for result in expected] == ["H0", "H1", "H1"]
    expect(page.locator("#frame-name")).to_have_text("Frame 1. 2 of 3 frames have a detection.")
    scene = page.get_by_role("img", name="The region")
    at_first = box(scene.locator(".region"))
    press(page, "Play")
    expect(page.locator("#frame-name")).to_contain_text("Frame 2")
    expect(page.locator("#play")).to_have_text("Play")
    assert shown_reply(page)["log_likelihood_ratio"] == pytest.approx(expected[2]["log_likelihood_ratio"])
    expect(scene.locator(".trail")).to_have_count(1)
    expect(scene.locator(".ellipse")).to_have_count(1)
    assert box(scene.locator(".region")) == pytest.approx(at_first, abs=10)

    page.get_by_role("slider", name="Frame").press("ArrowLeft")
    assert shown_reply(page)["log_likelihood_ratio"] == pytest.approx(expected[1]["log_likelihood_ratio"])

    choose_files(page, {"short.npy": npy(np.ones((2, 7), np.complex64))})
    expect(page.locator("#detection-problem")).to_contain_text("500")
    expect(page.locator("#verdict")).to_be_empty()


def test_a_dropped_csv_shows_its_change_between_the_right_values(visit, server):
    page = visit(server.url)
    page.get_by_role("link", name="mean-shift").click()
    expect(page.get_by_role("heading", level=1)).to_have_text("mean-shift")
    drop_text(page, "flow.csv", "year,flow\n" + "".join(f"{1900 + i},{v}\n" for i, v in enumerate(STEP)))
    expect(page.locator("#verdict")).to_contain_text("at 1925 (index 25)")

    series = page.get_by_role("img", name="The series")
    middle, _, width, _ = box(series.locator(".data"))
    assert (box(series.locator(".change"))[0] - middle) / width * 59 + 29.5 == pytest.approx(24.5, abs=0.01)


def test_every_change_is_drawn_in_time_whatever_the_order_of_the_rows(visit, server):
    rng = np.random.default_rng(1)
    times = rng.permutation(np.r_[0:60, 100:160])
    values = rng.normal(size=120) + 12 * (times >= 30) - 20 * (times >= 130)
    page = visit(server.url, "mean-shift")
    choose_files(
        page, {"rows.json": json.dumps({"values": values.tolist(), "timestamps": times.tolist()}).encode()}
    )
    expect(page.locator("#verdict")).to_contain_text("2 changes found")
    series = page.get_by_role("img", name="The series")
    middle, _, width, _ = box(series.locator(".data"))
    drawn = [(box(change)[0] - middle) / width * 159 + 79.5 for change in series.locator(".change").all()]
    assert drawn == pytest.approx([29.5, 129.5], abs=0.01)
    assert len({box(segment) for segment in series.locator(".segment").all()}) == 3


def test_a_long_table_gives_an_answer_for_each_group_under_the_column_s_name(visit, server):
    rows = "".join(f"{1900 + n},A,{value}\n{1900 + n},B,{n % 2}\n" for n, value in enumerate(STEP))
    page = visit(server.url, "mean-shift")
    choose_files(page, {"shops.csv": f"year,shop,orders\n{rows}".encode()})
    expect(page.locator("#group option")).to_have_text(["A: H1r", "B: H0"])
    expect(page.get_by_role("img", name="The series")).to_contain_text("orders")
    expect(page.locator(".facts")).to_contain_text("≤")
    expect(page.locator("#achieved")).to_contain_text("nearest to the 60 above")
    page.locator("#group").select_option(index=1)
    expect(page.locator("#verdict")).to_contain_text("No change found")
    expect(page.locator(".facts")).not_to_contain_text("≤")


def test_every_option_of_the_readers_has_a_field(visit, server):
    page = visit(server.url)
    names = page.locator("#reading [name]").evaluate_all("fields => fields.map(field => field.name)")
    assert set(names) == set(Options.model_fields)


def test_users_text_stays_text_and_options_settle_an_ambiguous_file(visit, server):
    page = visit(server.url, "mean-shift")
    rows = "".join(f"{MARKUP}{index},{value},{-value}\n" for index, value in enumerate(STEP))
    choose_files(page, {f"{MARKUP}.csv": f"label,{MARKUP},other\n{rows}".encode()})
    expect(page.locator("#detection-problem")).to_contain_text(MARKUP)

    page.get_by_text("File options").click()
    page.get_by_label("Column of values").fill(MARKUP)
    page.get_by_label("Column of times").fill("label")
    press(page, "Read again")
    expect(page.locator("#verdict")).to_contain_text(f"{MARKUP}25")
    expect(page.locator("#evidence")).to_contain_text(f"{MARKUP}.csv")
    expect(page.locator("main img")).to_have_count(0)


@pytest.mark.parametrize(
    "values",
    [np.ones(30), STEP + 1e9, STEP * 1e-12, np.where(np.arange(60) % 2, np.nan, STEP), np.repeat(STEP, 2000)],
    ids=["constant", "offset", "tiny", "gaps", "long"],
)
def test_awkward_series_are_drawn_and_fit_a_phone(visit, server, values):
    page = visit(server.url, "mean-shift")
    page.set_viewport_size({"width": 380, "height": 800})
    choose_files(page, {"values.npy": npy(values)})
    assert box(page.locator(".chart .data"))[2] > 100
    drawn = page.locator("#detection").inner_html()
    assert not any(word in drawn for word in ("NaN", "undefined", "Infinity"))
    assert page.evaluate("document.documentElement.scrollWidth") <= 380
    assert page.locator("#verdict").bounding_box()["y"] < page.get_by_role("navigation").bounding_box()["y"]


def test_an_outage_is_explained_and_the_page_recovers(visit, server):
    page = visit(server.url)
    page.route("**/detect?*", lambda route: route.abort(), times=1)
    press(page, "Simulate a target")
    expect(page.locator("#detection-problem")).to_contain_text("No answer from the service")
    simulate(page, "Simulate a target", 1)
    expect(page.locator("#detection-problem")).to_be_empty()


def test_a_late_answer_is_not_shown_under_another_detector(visit, server):
    page = visit(server.url)
    page.route("**/paper-2x2/detect?*", lambda route: None)
    with page.expect_request("**/paper-2x2/detect?*"):
        press(page, "Simulate a target")
    with page.expect_event("requestfailed"):
        page.get_by_role("link", name="paper-3x3").click()
    expect(page.locator("#hint")).to_contain_text("Simulate some data")
    expect(page.locator("#detection-problem")).to_be_empty()


def test_a_model_of_ones_own_gets_a_verdict(visit, tmp_path):
    guide = ROOT / "docs/adding-a-model.md"
    files = {block.argument: block.text for block in blocks(guide) if block.marker == "file"}
    (tmp_path / "pulse.py").write_text(files["pulse.py"], encoding="utf-8")
    settings = {"JODEST_PLUGINS": str(tmp_path / "pulse.py"), "JODEST_CALIBRATION_WORKERS": "0"}
    with live_server(tmp_path, env=settings) as server, Client(server.url) as client:
        client.put_detector("blip", json.loads(files["blip.json"]))
        client.calibrate("blip", alpha=0.1, trials=400, progress=False)
        page = visit(server.url, "blip")
        simulate(page, "Simulate a signal", 1)
        expect(page.locator("#verdict")).to_contain_text('estimated as {"start":')


def test_keys_and_a_prefix(visit, tmp_path):
    keys = {
        "JODEST_API_KEYS": "the-key-that-may-do-all",
        "JODEST_READ_ONLY_API_KEYS": "the-key-that-may-read",
    }
    with live_server(tmp_path, "--root-path", "/radar/v2", env=keys) as server:
        page = visit(f"{server.url}/radar/v2")
        for key in "wrong", "the-key-that-may-read":
            page.get_by_label("Key", exact=True).fill(key)
            press(page, "Use key")
            if key == "wrong":
                expect(page.locator("#key-problem")).not_to_be_empty()
        simulate(page, "Simulate a target", 1)
        page.reload()
        press(page, "Calibrate")
        expect(page.locator("#calibration-problem")).to_contain_text("key")
        assert "the-key" not in page.url + page.content() + server.log()


@pytest.mark.parametrize("coordinates", [1, 2])
def test_each_moving_target_has_its_arrow_beside_the_range_doppler_map(visit, server, coordinates):
    name = f"sweeps-{coordinates}"
    with Client(server.url) as client:
        client.put_detector(name, sweeping_radar(coordinates))
        client.calibrate(name, alpha=0.1, max_error_m=1, trials=100, progress=False)
    page = visit(server.url, name)
    expect(page.get_by_role("heading", level=1)).to_have_text(name)
    page.get_by_label("How many to simulate").fill("2")
    simulate(page, "Simulate a target", 1)
    scene = page.get_by_role("img", name="The whole scene")
    for shape in ".estimate", ".ellipse", ".truth", ".velocity":
        expect(scene.locator(shape)).to_have_count(2)
    for arrow, target in zip(scene.locator(".velocity").all(), shown_reply(page)["detections"], strict=True):
        heading = arrow.evaluate("arrow => [arrow.getCTM().a, -arrow.getCTM().b]")[:coordinates]
        velocity = target["estimate"]["velocity_m_s"]
        assert heading == pytest.approx(velocity / np.linalg.norm(velocity), abs=1e-4)
    expect(page.get_by_role("img", name="Range–Doppler map").locator("image")).to_be_visible()
    assert "NaN" not in page.locator("#detection").inner_html()


@pytest.mark.parametrize("suffix", ["xlsx", "parquet", "json"])
def test_a_table_in_another_format_gives_the_same_change(visit, server, suffix):
    table, file = pd.DataFrame({"year": range(1900, 1960), "flow": STEP}), io.BytesIO()
    {"xlsx": table.to_excel, "parquet": table.to_parquet, "json": table.to_json}[suffix](file)
    page = visit(server.url, "mean-shift")
    choose_files(page, {f"flow.{suffix}": file.getvalue()})
    expect(page.locator("#verdict")).to_contain_text("at 1925 (index 25)")
