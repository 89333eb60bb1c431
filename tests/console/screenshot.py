"""Redraws docs/images/console.png: `python -m tests.console.screenshot`."""

import itertools
import tempfile

from jodest_client import Client
from tests.console.actions import chromium, expect, simulate
from tests.docs.pages import ROOT
from tests.support.server import live_server


def decisions(client, seed):
    frame = client.simulate("harbour", seed=seed, targets=3).data
    return [target.decision for target in client.detect("harbour", frame, max_detections=5).detections]


if __name__ == "__main__":
    with (
        tempfile.TemporaryDirectory() as folder,
        live_server(folder, env={"JODEST_CALIBRATION_WORKERS": "0"}) as server,
        chromium() as browser,
    ):
        with Client(server.url) as client:
            client.put_detector("harbour", ROOT / "examples/harbour.json")
            client.calibrate("harbour", alpha=0.01, max_error_m=15, trials=2000)
            seed = next(
                seed for seed in itertools.count() if decisions(client, seed) == ["H1r", "H1r", "H1u"]
            )
        page = browser.new_page(viewport={"width": 1280, "height": 1100}, device_scale_factor=1.5)
        page.goto(f"{server.url}/#harbour")
        expect(page.locator("#detector")).to_be_visible()
        page.get_by_label("How many to simulate").fill("3")
        simulate(page, "Simulate a target", seed)
        expect(page.locator("#evidence .chart svg")).to_have_count(2)
        page.evaluate("document.activeElement.blur()")
        panel = page.locator("#detection").bounding_box()
        clip = {"x": 0, "y": 0, "width": 1280, "height": panel["y"] + panel["height"] + 12}
        page.screenshot(path=ROOT / "docs/images/console.png", clip=clip)
