import pytest

from tests.docs.pages import PAGES, ROOT, blocks, broken_links, page_name
from tests.docs.runner import RUNNERS
from tests.docs.sandbox import follow
from tests.support.server import live_server


def has_snippets(page):
    return any(block.language in RUNNERS and block.marker in (None, "fails") for block in blocks(page))


def quick_if_readme(page):
    marks = () if page == ROOT / "README.md" else pytest.mark.acceptance
    return pytest.param(page, id=page_name(page), marks=marks)


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    data_dir = tmp_path_factory.mktemp("manual")
    with live_server(data_dir, env={"JODEST_CALIBRATION_NICENESS": "0"}) as server:
        yield f"127.0.0.1:{server.port}", data_dir


@pytest.mark.parametrize("page", [quick_if_readme(page) for page in PAGES])
def test_snippets_run(page, tmp_path, request):
    if not has_snippets(page):
        pytest.skip("the page has nothing to run")
    if failure := follow(page, tmp_path, *request.getfixturevalue("service")):
        pytest.fail(failure, pytrace=False)


@pytest.mark.parametrize("page", PAGES, ids=page_name)
def test_links_resolve(page):
    assert broken_links(page) == []
