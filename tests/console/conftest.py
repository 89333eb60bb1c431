import httpx
import pytest

from tests.console.actions import PATIENCE_MS, chromium
from tests.support.server import live_server


@pytest.fixture(scope="module")
def browser():
    """Module-scoped, because Playwright keeps an event loop running in this thread until it is closed."""
    with chromium() as browser:
        yield browser


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    with live_server(tmp_path_factory.mktemp("console"), env={"JODEST_CALIBRATION_WORKERS": "0"}) as server:
        yield server


@pytest.fixture
def http(server):
    with httpx.Client(base_url=f"{server.url}/v1", trust_env=False, timeout=120) as http:
        yield http


@pytest.fixture
def visit(browser):
    """Opens the console. The test fails if a script throws, or the page asks for anything outside `base`."""
    context = browser.new_context(viewport={"width": 1280, "height": 860})
    context.set_default_timeout(PATIENCE_MS)
    faults = []

    def visit(base, detector=""):
        page = context.new_page()
        page.on("pageerror", faults.append)
        page.on("console", lambda line: "Content Security Policy" in line.text and faults.append(line.text))
        page.on("request", lambda request: request.url.startswith(base) or faults.append(request.url))
        page.goto(f"{base}#{detector}" if detector else base)
        return page

    yield visit
    context.close()
    assert faults == []
