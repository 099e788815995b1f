"""Measure the size and speed of reports in Chromium: python page_speed.py SMALL.html LARGE.html

The first page is the baseline. Each action is timed up to the next drawn frame.
"""

import shutil
import sys
import time
from pathlib import Path

from playwright.sync_api import sync_playwright

# A script that ends once the browser has drawn its next frame.
WAIT_FOR_FRAME = "() => new Promise((done) => requestAnimationFrame(() => setTimeout(done)))"


def time_actions(browser, path):
    """Print the page's size, and return the seconds that each action takes on it."""
    page = browser.new_page()
    actions = {
        "load": lambda: page.goto(path.resolve().as_uri()),
        "show all": lambda: page.uncheck("#flagged"),
        "sort": lambda: page.click("th >> text=id"),
        "filter": lambda: page.fill("#filter", "1"),
    }
    seconds = {}
    for name, action in actions.items():
        start = time.perf_counter()
        action()
        page.evaluate(WAIT_FOR_FRAME)
        seconds[name] = time.perf_counter() - start

    print(f"{path}: {path.stat().st_size / 1e6:.1f} MB, {page.locator('.card').count()} cards")
    return seconds


def main(small_page, large_page):
    """Print the time of each action on the large page, and its ratio to that on the small one."""
    with sync_playwright() as playwright:
        chromium = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        small_times = time_actions(chromium, Path(small_page))
        large_times = time_actions(chromium, Path(large_page))

    for name, seconds in large_times.items():
        print(f"{name}: {seconds:.2f} s, {seconds / small_times[name]:.1f}x the small page")


if __name__ == "__main__":
    main(*sys.argv[1:])
