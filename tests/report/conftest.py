import shutil

import pytest
from playwright.sync_api import sync_playwright


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium") or shutil.which("google-chrome")
    if not chromium:
        pytest.skip("no Chromium on the PATH")
    with sync_playwright() as playwright:
        # The viewer must work without a graphics card, and the browser starts sooner so.
        flags = ["--disable-gpu", "--disable-3d-apis"]
        yield playwright.chromium.launch(executable_path=chromium, args=flags)


@pytest.fixture
def page(browser):
    """A tab with empty storage. Any script error, console message or use of the network fails.

    A file of the viewer may be absent, since a report must work alone.
    """
    problems = []

    def note(message):
        if "/viewer/" not in message.location["url"]:
            problems.append(message.text)

    with browser.new_context(viewport={"width": 1366, "height": 768}) as context:
        context.on("console", note)
        context.on("weberror", lambda error: problems.append(error.error))
        context.on("request", lambda sent: sent.url.startswith("http") and problems.append(sent))
        yield context.new_page()
    assert not problems
