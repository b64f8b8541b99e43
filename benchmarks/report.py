"""The page of a run: its cost beside the run's, and the time of a step in Chromium.

Times are CPU times. That of a step is the browser's own, of all its processes, so it includes
painting, without a graphics card. ieee9500 needs ../shared in place.
"""

import shutil
import statistics
import time
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from tempfile import TemporaryDirectory

from playwright.sync_api import Browser, sync_playwright

import selfheal
from benchmarks.large_grid import SETTINGS
from benchmarks.storm import storm
from benchmarks.synthetic import tied_feeders
from benchmarks.three_phase import MASTER
from selfheal.campaign.execution.trial import warm_up
from selfheal.report.pages import page_of

REPEATS = 3
LEAST_STEPS = 100  # a short run is stepped through again, as the system counts CPU time coarsely
STEP = """async (step) => {
  const slider = document.getElementById("slider");
  slider.value = step;
  slider.dispatchEvent(new Event("input"));
  await new Promise((painted) => requestAnimationFrame(() => setTimeout(painted)));
}"""


def one_fault(buses: int) -> tuple[float, float, str]:
    """The times of the run and of its page, and the page. The case is loaded, but new to both."""
    scenario = {"case": tied_feeders(buses), "faults": [{"branch": "1.3-1.4", "at_s": 1}]}
    started_s = time.process_time()
    run = selfheal.run(scenario, overrides=SETTINGS, broker="none")
    run_s = time.process_time() - started_s
    page = page_of(run)
    return run_s, time.process_time() - started_s - run_s, page


def stepped_pages() -> Iterator[tuple[str, str, bool]]:
    """Each with whether its timeline is to be in view. The first is the measure of the others."""
    small = selfheal.run("ieee33-fault-2-3", overrides=SETTINGS, broker="none")
    yield "ieee33", page_of(small), False
    yield "20,000 buses", one_fault(20_000)[2], False
    if MASTER.exists():
        scenario = {"case": str(MASTER), "faults": [{"branch": "ln5744342-1", "at_s": 1}]}
        settings = {key: value for key, value in SETTINGS.items() if key.startswith("controller")}
        yield "ieee9500", page_of(selfheal.run(scenario, overrides=settings, broker="none")), False
    page = page_of(storm(tied_feeders(2000), 100, 0))
    yield "100 faults on 2,000 buses", page, False
    yield "the same, pinned above its timeline", page, True


def step_times_ms(
    browser: Browser, file: Path, at_timeline: bool
) -> tuple[int, float, list[float]]:
    """The number of steps, the mean time of one in all, and that of each on the main thread."""
    page = browser.new_page(viewport={"width": 1366, "height": 768})
    page.goto(file.as_uri())
    system, tab = browser.new_browser_cdp_session(), page.context.new_cdp_session(page)
    tab.send("Performance.enable", {"timeDomain": "threadTicks"})

    def browser_s() -> float:
        return sum(p["cpuTime"] for p in system.send("SystemInfo.getProcessInfo")["processInfo"])

    def thread_s() -> float:
        metrics = tab.send("Performance.getMetrics")["metrics"]
        return next(each["value"] for each in metrics if each["name"] == "TaskDuration")

    count = int(page.get_attribute("#slider", "max") or 0) + 1
    if at_timeline:  # of the steps that move its cursor
        count = page.evaluate("data.cursorX.length")
        page.locator("#timeline-scroller").evaluate("(box) => box.scrollIntoView(false)")
    page.evaluate(STEP, count - 1)  # which scrolls to the diagram, or pins it
    started_s, marks_s = browser_s(), [thread_s()]
    for step in range(max(count, LEAST_STEPS)):
        page.evaluate(STEP, step % count)
        marks_s.append(thread_s())
    each_ms = [1e3 * (after - before) for before, after in pairwise(marks_s)]
    mean_ms = 1e3 * (browser_s() - started_s) / len(each_ms)
    page.close()
    return count, mean_ms, each_ms


def main() -> None:
    warm_up()
    one_fault(200)  # so that neither is charged with the imports
    runs_s, pages_s, pages = zip(*(one_fault(20_000) for _ in range(REPEATS)), strict=True)
    run_s, page_s = statistics.median(runs_s), statistics.median(pages_s)
    print("| one fault on 20,000 buses | measured | target |\n| --- | --- | --- |")
    print(f"| the page against the run | {page_s:.2f} s and {run_s:.2f} s: ", end="")
    print(f"{page_s / run_s:.2f} | at most 2 |")
    print(f"| its size | {len(pages[0].encode()) / 1e6:.1f} MB | at most 5 MB |\n", flush=True)

    print("| page | MB | steps | main thread: median, 95 % | all of the browser | against ieee33 |")
    print("| --- | ---: | ---: | ---: | ---: | ---: |")
    with TemporaryDirectory() as folder, sync_playwright() as playwright:
        chromium = shutil.which("chromium") or shutil.which("chromium-browser")
        browser = playwright.chromium.launch(executable_path=chromium, args=["--disable-gpu"])
        file, measure_ms = Path(folder, "report.html"), None
        for name, page, at_timeline in stepped_pages():
            size_mb = file.write_bytes(page.encode()) / 1e6
            count, mean_ms, each_ms = step_times_ms(browser, file, at_timeline)
            measure_ms = measure_ms or mean_ms
            median_ms, slow_ms = statistics.median(each_ms), statistics.quantiles(each_ms, n=20)[-1]
            times = f"{median_ms:.0f} ms, {slow_ms:.0f} ms | {mean_ms:.0f} ms"
            ratio = f"{mean_ms / measure_ms:.1f}"
            print(f"| {name} | {size_mb:.1f} | {count:,} | {times} | {ratio} |", flush=True)


if __name__ == "__main__":
    main()
