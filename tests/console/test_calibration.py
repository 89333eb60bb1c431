import json

import pytest

from tests.console.actions import box, expect, press, simulate
from tests.docs.pages import ROOT

pytestmark = pytest.mark.acceptance

LAWS = {"before": {"mean": 0, "std": 1}, "after": {"mean": 1, "std": 1}}
DEFINITION = {"model": {"kind": "changepoint", "family": "gaussian_mean", "length": 40, **LAWS}}


def calibrate(page, trials):
    page.get_by_label("Trials").fill(str(trials))
    press(page, "Calibrate")


def test_define_calibrate_choose_a_point_and_go_back(visit, server, http):
    def active():
        return http.get("/detectors/mine").json()["calibration"]

    page = visit(server.url)
    press(page, "New detector…")
    page.get_by_label("Name").fill("mine")
    page.get_by_role("textbox", name="Definition").fill(json.dumps(DEFINITION | {"cots": {}}))
    press(page, "Create")
    expect(page.locator("#new-problem")).to_contain_text("cots")
    page.get_by_role("textbox", name="Definition").fill(json.dumps(DEFINITION))
    press(page, "Create")
    expect(page.locator("#hint")).to_contain_text("Calibrate it below")

    calibrate(page, 2000)
    expect(page.locator("#achieved")).to_contain_text("In use: two-step, α = 0.01, reliable fraction = 0.5")
    first = active()
    curve = first["result"]["trade_off"]

    page.locator("#trade-off .chart .point").nth(2).click(force=True)
    page.get_by_role("slider", name="Operating point").press("ArrowRight")
    press(page, "Use this operating point")
    expect(page.locator("#history tbody tr")).to_have_count(2)
    assert active()["request"]["reliable_fraction"] == curve[3]["reliable_fraction"]
    assert active()["origin"] == "kept_trials"

    page.get_by_text("Past calibrations").click()
    press(page, "Use again")
    expect(page.locator("#achieved")).to_contain_text("reliable fraction = 0.5")
    assert active()["id"] == first["id"]
    simulate(page, "Simulate a change", 1)


def test_the_editor_draws_a_radar_as_it_is_edited_and_its_limit_is_in_metres(visit, server, http):
    page = visit(server.url)
    press(page, "New detector…")
    harbour = (ROOT / "examples/harbour.json").read_text(encoding="utf-8")
    page.get_by_role("textbox", name="Definition").fill(harbour)
    preview = page.locator("#new-preview")
    expect(preview.locator(".chart .receiver")).to_have_count(3)
    assert preview.locator(".error").count() > 50
    before = preview.locator("figcaption").text_content()

    page.get_by_label("Receiver 0 (m)").fill("-1000, 2500")
    expect(preview.locator("figcaption")).not_to_have_text(before)
    x, y, width, height = box(preview.locator(".chart .region"))
    assert box(preview.locator(".chart .receiver").first)[:2] == pytest.approx(
        (x - width / 2, y - height / 2), abs=0.1
    )

    page.get_by_label("frame_samples", exact=True).fill("many")
    expect(page.locator("#new-problem")).to_contain_text("frame_samples")
    page.get_by_label("frame_samples", exact=True).fill("100")
    expect(preview.locator(".warnings")).to_contain_text("Warning")
    page.get_by_label("frame_samples", exact=True).fill("256")
    page.get_by_label("Name").fill("quay")
    press(page, "Create")
    expect(page.get_by_role("heading", level=1)).to_have_text("quay")
    assert http.get("/detectors/quay").json()["model"]["receivers"][0]["position_m"] == [-1000, 2500]

    page.get_by_label("False-alarm rate α").fill("0.1")
    page.get_by_role("combobox", name="Trust estimates by").select_option("max_error_m")
    page.get_by_label("Largest RMS error (m)").fill("20")
    calibrate(page, 400)
    expect(page.locator("#achieved")).to_contain_text("largest error (m) = 20")
    assert http.get("/detectors/quay").json()["calibration"]["result"]["thresholds"]["lambda"] == 400


def test_every_example_can_be_previewed(visit, server):
    page = visit(server.url)
    press(page, "New detector…")
    expect(page.locator("#new-dialog")).to_be_visible()
    picker = page.get_by_role("combobox", name="Start from")
    for index in range(picker.locator("option").count()):
        picker.select_option(index=index)
        expect(page.locator("#new-preview")).to_have_attribute("aria-busy", "false")
        assert "NaN" not in page.locator("#new-preview").inner_html()
        expect(page.locator("#new-problem")).to_be_empty()


def test_a_job_is_watched_across_a_reload_and_cancelled(visit, server, http):
    http.put("/detectors/slow", json=DEFINITION)
    page = visit(server.url, "slow")
    calibrate(page, 50_000_000)
    expect(page.get_by_role("progressbar")).to_be_visible()
    page.reload()
    press(page, "Cancel")
    expect(page.locator("#job-outcome")).to_have_text("Cancelled.")
    jobs = http.get("/detectors/slow/calibrations").json()["calibrations"]
    assert [job["status"] for job in jobs] == ["cancelled"]


def test_an_unreachable_limit_is_explained(visit, server, http):
    http.put("/detectors/strict", json=DEFINITION)
    page = visit(server.url, "strict")
    page.get_by_role("combobox", name="Trust estimates by").select_option("beta")
    page.get_by_label("Miss rate β (0 to 1)").fill("0.0001")
    calibrate(page, 2000)
    expect(page.locator("#calibration-problem")).to_contain_text("β")
    expect(page.get_by_role("progressbar")).to_be_hidden()
