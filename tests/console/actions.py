"""What a user does on the page. Playwright is imported late, as collecting the tests must not need it."""

import contextlib
import shutil

PATIENCE_MS = 120_000
QUIET_BROWSER = ["--disable-quic", "--disable-background-networking", "--disable-component-update"]


@contextlib.contextmanager
def chromium():
    from playwright.sync_api import expect, sync_playwright

    path = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    assert path, "These tests need Chromium on PATH."
    expect.set_options(timeout=PATIENCE_MS)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=QUIET_BROWSER)


def expect(locator):
    from playwright.sync_api import expect

    return expect(locator)


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def simulate(page, button, seed):
    page.get_by_label("Seed").fill(str(seed))
    press(page, button)
    expect(page.locator("#evidence")).to_contain_text(f"simulated, seed {seed}")


def choose_files(page, files):
    expect(page.locator("#detector")).to_be_visible()
    chosen = [{"name": name, "mimeType": "", "buffer": content} for name, content in files.items()]
    page.locator("#files").set_input_files(chosen)


def drop_text(page, name, text):
    expect(page.locator("#detector")).to_be_visible()
    transfer = page.evaluate_handle(
        """([name, text]) => {
            const data = new DataTransfer();
            data.items.add(new File([text], name));
            return data;
        }""",
        [name, text],
    )
    page.dispatch_event("#drop", "drop", {"dataTransfer": transfer})


def box(locator):
    """A shape's centre and size in its picture's own coordinates."""
    x, y, width, height = locator.evaluate("s => ['x', 'y', 'width', 'height'].map(k => s.getBBox()[k])")
    return x + width / 2, y + height / 2, width, height
