"""Redraws docs/images/console.png: `python -m tests.console.screenshot`."""

import tempfile

from jodest_client import Client
from tests.console.actions import chromium, expect, simulate
from tests.docs.pages import ROOT
from tests.support.server import live_server

if __name__ == "__main__":
    with (
        tempfile.TemporaryDirectory() as folder,
        live_server(folder, env={"JODEST_CALIBRATION_WORKERS": "0"}) as server,
        chromium() as browser,
    ):
        with Client(server.url) as client:
            client.put_detector("harbour", ROOT / "examples/harbour.json")
            client.calibrate("harbour", alpha=0.01, max_cost=15**2, trials=2000)
        page = browser.new_page(viewport={"width": 1280, "height": 900}, device_scale_factor=1.5)
        page.goto(f"{server.url}/#harbour")
        simulate(page, "Simulate a target", 2)
        expect(page.locator("#evidence .chart svg")).to_have_count(2)
        page.evaluate("document.activeElement.blur()")
        panel = page.locator("#detection").bounding_box()
        clip = {"x": 0, "y": 0, "width": 1280, "height": panel["y"] + panel["height"] + 12}
        page.screenshot(path=ROOT / "docs/images/console.png", clip=clip)
