"""The manual's checks must themselves be able to fail."""

import pytest

from tests.docs.matching import shows
from tests.docs.pages import blocks, broken_links
from tests.docs.sandbox import follow


def fence(language, text, marker=None):
    return (f"<!-- snippet: {marker} -->\n" if marker else "") + f"```{language}\n{text}\n```\n\n"


@pytest.fixture
def run(tmp_path):
    def run(*parts):
        page = tmp_path / "page.md"
        page.write_text("".join(parts))
        return follow(page, tmp_path, "127.0.0.1:1", tmp_path / "data")

    return run


def test_blocks_share_files_variables_and_names(run):
    failure = run(
        fence("json", '{"a": 1.2345}', "file a.json"),
        fence("sh", "NAME=a.json"),
        fence("sh", "cat $NAME"),
        fence("json", '{"a": 1.23}', "output"),
        fence("python", "import asyncio\nurl = await asyncio.sleep(0, 'http://127.0.0.1:8000')"),
        fence("python", "print(url)"),
        fence("text", "http://127.0.0.1:1", "output"),
        fence("sh", "exit 1", "skip (it would fail)"),
        fence("python", "raise ValueError('no')", "fails"),
        fence("text", "ValueError: no", "output"),
    )
    assert failure is None


@pytest.mark.parametrize(
    ("page", "complaint"),
    [
        (fence("sh", "false | cat\ntrue"), "page.md:1 failed"),
        (fence("python", "import warnings\nwarnings.warn('old')"), "UserWarning: old"),
        (fence("sh", "true", "fails"), "should have failed"),
        (fence("sh", "echo 1") + fence("text", "2", "output"), "but the snippet printed\n1"),
    ],
)
def test_a_wrong_page_is_reported(run, page, complaint):
    assert complaint in run(page)


@pytest.mark.parametrize(
    "text", [fence("sh", "", "skip"), fence("sh", "", "skpi x"), "<!-- snippet: fails -->\n\nA"]
)
def test_a_wrong_marker_is_refused(tmp_path, text):
    (tmp_path / "page.md").write_text(text)
    with pytest.raises(ValueError, match="snippet"):
        list(blocks(tmp_path / "page.md"))


@pytest.mark.parametrize(
    ("shown", "expected"),
    [
        ('{"cost": 2.71e6, "at": [41210.5, "..."], "id": "...", "note": "Too ... here"}', True),
        ('{"cost": 2.75e6}', False),
        ('{"at": [41210.5]}', False),
        ('{"missing": "..."}', False),
        ('{"id": "other"}', False),
        ("not JSON", False),
    ],
)
def test_json_is_compared_to_the_digits_shown(shown, expected):
    printed = '{"cost": 2712345.6, "at": [41210.52, -8120.0], "id": "c1", "note": "Too loud here", "more": 1}'
    assert shows("json", shown, printed) is expected


def test_broken_links_and_anchors_are_found(tmp_path):
    (tmp_path / "other.md").write_text("# Choosing `α`, and β\n")
    page = tmp_path / "page.md"
    page.write_text("# Top\n[a](other.md#choosing-α-and-β) [b](#top) [c](other.md#gone) ![d](gone.png)")
    assert broken_links(page) == ["other.md#gone", "gone.png"]
