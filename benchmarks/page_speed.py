"""Measure the size and speed of reports in Chromium: python page_speed.py REPORT.html...

Each action is timed up to the drawn frame that shows its result. No graphics card is used.
"""

import shutil
import statistics
import sys
import time
from pathlib import Path

from playwright.sync_api import sync_playwright

# A script that ends once the browser has drawn the selected scan.
WAIT_FOR_SCAN = """async () => {
    const frame = () => new Promise((done) => requestAnimationFrame(() => setTimeout(done)));
    do await frame(); while (currentTab === "scan" && !viewer.isOpen && byId("stills").hidden);
}"""
# So many scans are rated. Every cohort has at least one more.
N_RATED = 7
# The next scans are loaded in this pause, as they are while a reader looks.
PAUSE_MS = 500


def seconds_for(page, action):
    """Return how long it takes until the page shows the result of an action."""
    start = time.perf_counter()
    action()
    page.evaluate(WAIT_FOR_SCAN)
    seconds = time.perf_counter() - start
    page.wait_for_timeout(PAUSE_MS)
    return seconds


def time_actions(page, path):
    """Return the seconds that each action takes on a report."""
    press = page.keyboard.press
    seconds = {
        "load": seconds_for(page, lambda: page.goto(path.resolve().as_uri())),
        "first scan": seconds_for(page, lambda: press("n")),
    }
    for name, key in {"rate and go on": "k", "next map": "v"}.items():
        times = [seconds_for(page, lambda key=key: press(key)) for _ in range(N_RATED)]
        seconds[name] = statistics.median(times)
    seconds["sort"] = seconds_for(page, lambda: page.select_option("#order", "By id"))
    seconds["filter"] = seconds_for(page, lambda: page.fill("#filter", "1"))
    return seconds


def main(*reports):
    """Print each report's size, that of its viewer, and the time of each action."""
    with sync_playwright() as playwright:
        chromium = playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=["--disable-gpu"]
        )
        for path in map(Path, reports):
            page = chromium.new_page(viewport={"width": 1366, "height": 768})
            times = [f"{name} {value:.2f} s" for name, value in time_actions(page, path).items()]
            viewer_bytes = sum(file.stat().st_size for file in path.parent.glob("viewer/*"))
            print(
                f"{path}: {path.stat().st_size / 1e6:.1f} MB, viewer/ {viewer_bytes / 1e6:.0f} MB"
            )
            print(f"  {', '.join(times)}")
            page.close()


if __name__ == "__main__":
    main(*sys.argv[1:])
