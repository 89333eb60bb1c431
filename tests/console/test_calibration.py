import json

import pytest

from tests.console.actions import expect, press, simulate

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
    page.get_by_role("combobox", name="Limit").select_option("beta")
    page.get_by_label("Limit's value").fill("0.0001")
    calibrate(page, 2000)
    expect(page.locator("#calibration-problem")).to_contain_text("β")
    expect(page.get_by_role("progressbar")).to_be_hidden()
