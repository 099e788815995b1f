"""The report in Firefox, which Playwright cannot drive as it is installed: make test-firefox."""

import re
import shutil
import socket

import pytest

from tests.report.reports import LESION, ODD, write_faulty_report

pytestmark = pytest.mark.firefox


@pytest.fixture(scope="module")
def faulty(tmp_path_factory):
    out = tmp_path_factory.mktemp("faulty")
    return out, *write_faulty_report(out)


@pytest.fixture
def firefox(tmp_path):
    """A Firefox with a new profile, which saves its downloads in the test's folder."""
    from marionette_driver.marionette import Marionette

    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        free_port = probe.getsockname()[1]
    preferences = {
        "browser.download.folderList": 2,
        "browser.download.dir": str(tmp_path),
        "security.fileuri.strict_origin_policy": True,  # as a user has it, and automation does not
    }
    browser = Marionette(
        bin=shutil.which("firefox") or shutil.which("firefox-esr"),
        app="fxdesktop",
        port=free_port,
        headless=True,
        prefs=preferences,
        gecko_log=str(tmp_path / "firefox.log"),
    )
    browser.start_session()
    browser.set_window_rect(width=1366, height=768)
    yield browser
    browser.cleanup()


def wait_until(firefox, condition):
    from marionette_driver import Wait

    return Wait(firefox, timeout=30).until(lambda _: condition())


def wait_for_text(firefox, selector, words):
    """Return an element's text as soon as it holds these words."""
    script = "return document.querySelector(arguments[0])?.innerText ?? ''"
    wait_until(firefox, lambda: words in firefox.execute_script(script, [selector]))
    return firefox.execute_script(script, [selector])


def press(firefox, keys):
    firefox.actions.sequence("key", "keyboard").send_keys(keys).perform()


def test_the_viewer_shows_a_scans_values_and_the_page_alone_its_stills(faulty, firefox, tmp_path):
    out, maps, table = faulty
    firefox.navigate(f"{(out / 'report.html').as_uri()}#scan={table.id[LESION]}")
    caption = wait_for_text(firefox, "#panes figcaption", table.id[LESION])
    value, place = re.fullmatch(r"sub-005(\S+) at (.*)", caption).groups()
    assert place in table.reasons[LESION] and 25 < float(value) < 1.03 * maps[LESION].max()
    count_reds = """
        const canvas = document.querySelector("#panes canvas");
        const image = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
        return new Set(image.data.filter((_, index) => index % 4 == 0)).size;"""
    assert firefox.execute_script(count_reds) > 100
    press(firefox, "v")
    assert place in wait_for_text(firefox, "#panes figcaption", "typical")

    shutil.copy(out / "report.html", tmp_path)
    firefox.navigate((tmp_path / "report.html").as_uri())
    press(firefox, "n")
    assert "The typical scan" in wait_for_text(firefox, "#stills", "Keep viewer/ beside")


def test_two_tabs_rate_by_keyboard_and_one_exports_for_both(faulty, firefox, tmp_path):
    from marionette_driver.keys import Keys

    address = (faulty[0] / "report.html").as_uri()
    first_tab = firefox.current_window_handle
    second_tab = firefox.open(type="tab")["handle"]
    for tab in first_tab, second_tab:
        firefox.switch_to_window(tab)
        firefox.navigate(address)

    press(firefox, f"/sub-029{Keys.ENTER}k")
    firefox.switch_to_window(first_tab)
    wait_for_text(firefox, "#progress", "1 of 30")
    firefox.find_element("id", "rater").send_keys(f"AB{Keys.ENTER}")
    press(firefox, f"/<b>{Keys.ENTER}")
    assert wait_for_text(firefox, "#headline .id", "<b>") == ODD
    press(firefox, "x")

    firefox.switch_to_window(second_tab)
    wait_for_text(firefox, "#unexported", "2 not exported")
    firefox.find_element("id", "export").send_keys(Keys.ENTER)
    exported = tmp_path / "decisions.tsv"
    text = wait_until(firefox, lambda: exported.exists() and exported.read_text())
    assert "sub-029\tkeep\t" in text and "\texclude\tn/a\tAB\tnoise\n" in text
