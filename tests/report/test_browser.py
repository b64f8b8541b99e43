"""The pages in real Chromium. Every test also fails on a console message or a request."""

import shutil
from importlib.util import find_spec

import pytest

import selfheal
from tests.report.runs import ISLAND_FAULT, NAMES, island_case, simulate
from tests.support import require

pytestmark = pytest.mark.slow

QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    require(chromium and find_spec("playwright"), "Chromium, or playwright,")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=QUIET)


@pytest.fixture
def page(browser):
    page, noise = browser.new_page(viewport={"width": 1200, "height": 1000}), []
    page.on("console", lambda message: noise.append(message.text))
    page.on("pageerror", lambda error: noise.append(str(error)))
    page.on("request", lambda r: r.is_navigation_request() or noise.append(r.url))
    yield page
    page.close()
    assert noise == []


def visit(page, folder):
    page.goto(selfheal.write_report(folder).as_uri())


def de_energised(page):
    buses = page.locator('#marks [href="#symbol-de-energised"]')
    return {int(tip.split()[1]) for tip in buses.evaluate_all("all => all.map(e => e.dataset.tip)")}


def moved(page):
    labels = page.locator("#labels [data-mark] text").filter(visible=True)
    return set(labels.all_text_contents())


def tooltip_of(page, heading):
    page.locator(f'#marks [data-tip^="{heading}"]').first.hover()
    return page.inner_text("#tip")


def test_the_slider_changes_the_diagram(page, paper):
    visit(page, paper)
    assert (de_energised(page), moved(page)) == ({30}, {"2-3", "29-30", "30-31", "8-21", "18-33"})
    restored = page.locator("#diagram").screenshot()
    page.fill("#slider", "2")
    assert (de_energised(page), moved(page)) == (set(range(2, 34)), {"1-2"})
    assert page.inner_text("#title") == "1.1 s"
    assert "1-2 tripped and locked out" in page.inner_text("#lines")
    assert page.locator("#dots circle").filter(visible=True).count() == 1
    assert page.locator("#diagram").screenshot() != restored
    page.click("#back")
    assert (de_energised(page), moved(page)) == (set(), set())


def test_the_animation_goes_from_the_start_to_the_end_and_pauses(page, paper):
    page.clock.install(time=0)
    visit(page, paper)
    page.clock.pause_at(3600)
    page.click("#animate")
    assert page.input_value("#slider") == "0"
    page.clock.run_for(1700)
    assert len(de_energised(page)) == 32
    page.click("#animate")
    page.clock.run_for(5000)
    assert page.input_value("#slider") == "2"
    page.click("#animate")
    page.clock.run_for(60_000)
    assert page.input_value("#slider") == page.get_attribute("#slider", "max")
    assert (page.inner_text("#animate"), de_energised(page)) == ("Animate", set())


def test_picking_a_plan_shows_it(page, paper):
    visit(page, paper)
    page.click('.pick[data-plan="1"]')
    assert (de_energised(page), moved(page)) == ({25}, {"2-3", "8-21", "24-25"})
    assert page.inner_text("#status") == "420 kW unserved"
    page.click('tr[data-plan="3"]')
    assert de_energised(page) == set()
    page.press('.pick[data-plan="0"]', "Enter")
    assert de_energised(page) == {*range(3, 19), *range(23, 34)}


def test_hovering_gives_the_values_of_the_step(page, paper):
    visit(page, paper)
    lowest = selfheal.check(
        "ieee33", faults="2-3", close=["8-21", "18-33"], open=["29-30", "30-31"]
    )
    assert tooltip_of(page, f"Bus {lowest.v_min_bus}").endswith("0.9070 pu")
    page.fill("#slider", "0")
    flow = selfheal.check("ieee33").branch_table
    assert f"{flow.current_a['1-2']:.1f} A" in tooltip_of(page, "Breaker 1-2")
    page.fill("#slider", "2")
    assert tooltip_of(page, "Bus 31").endswith("de-energised")


def test_the_dots_and_the_cursor_sit_on_the_charts_own_scales(page, paper):
    def middle(locator):
        box = locator.bounding_box()
        return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2

    visit(page, paper)
    _, at_one_pu = middle(page.locator("#profile text", has_text="1.00"))
    assert middle(page.locator("#dots circle").first)[1] == pytest.approx(at_one_pu, abs=2)
    tick = page.locator("#timeline text").get_by_text("10.68 s", exact=True)
    tick.click(force=True)
    assert page.inner_text("#title") == "10.68 s"
    assert middle(page.locator("#cursor"))[0] == pytest.approx(middle(tick)[0], abs=2)


def test_zooming_names_every_bus_and_dragging_moves(page, tmp_path):
    simulate("vietnam190-fault-17-18", tmp_path)
    visit(page, tmp_path)
    whole = page.get_attribute("#diagram", "viewBox")
    page.click("#zoom-in")
    assert page.locator("#labels g:not([data-mark]) text").filter(visible=True).count() == 190
    zoomed = page.get_attribute("#diagram", "viewBox")
    page.hover("#diagram")
    page.mouse.down()
    page.mouse.move(300, 700)
    page.mouse.up()
    assert page.get_attribute("#diagram", "viewBox") not in (whole, zoomed)
    page.click("#zoom-fit")
    assert page.get_attribute("#diagram", "viewBox").startswith("0 0 1080 ")


def test_each_planning_round_has_its_front(page, tmp_path):
    faults = [{"at_s": 1, "branch": "32-33"}, {"at_s": 20_000, "bus": "20"}]
    simulate({"case": "ieee33", "faults": faults}, tmp_path)
    visit(page, tmp_path)
    page.select_option("#front", index=page.locator("#front option").count() - 1)
    page.locator("tr.chosen").filter(visible=True).click()
    assert de_energised(page) == {20}


def test_print_has_the_switching_order_and_no_buttons(page, paper):
    visit(page, paper)
    page.emulate_media(media="print")
    assert page.locator("#orders tbody tr").filter(visible=True).count() == 12
    assert page.locator("button, input").filter(visible=True).count() == 0


def test_a_phone_does_not_scroll_sideways(page, paper, campaign):
    page.set_viewport_size({"width": 390, "height": 800})
    for folder in (paper, campaign):
        visit(page, folder)
        assert page.evaluate("document.documentElement.scrollWidth") == 390


@pytest.mark.parametrize("kind", ["hostile", "campaign", "study"])
def test_names_stay_text(page, request, kind):
    visit(page, request.getfixturevalue(kind))
    for bus, name in enumerate(NAMES):
        page.hover(f'#marks [data-bus="{bus}"]')
        assert page.inner_text("#tip").startswith(f"Bus {name}\n")
    if kind == "hostile":
        for step in range(int(page.get_attribute("#slider", "max"))):
            page.fill("#slider", str(step))
        page.click("tr.chosen")
        assert f"{NAMES[4]}4" in page.inner_text("#lines")
    assert page.locator("img, #bold").count() == 0
    assert page.evaluate("window.ran") is None


def test_a_run_works_inside_a_notebook(page, hostile):
    page.set_content(selfheal.load_run(hostile)._repr_html_())
    frame = page.frame_locator("iframe")
    frame.locator("#slider").fill("2")
    assert frame.locator("#status").inner_text().startswith("400 kW unserved")
    assert page.locator("img, #bold, script").count() == 0


def test_an_island_s_unit_tells_its_output_and_a_picked_plan_shows_its_island(page, tmp_path):
    simulate({"case": island_case(name=NAMES[1]), "faults": [ISLAND_FAULT]}, tmp_path)
    visit(page, tmp_path)
    tip = tooltip_of(page, "Unit at B")
    assert f"{NAMES[1]}: grid-forming battery, 400 kW, 1,000 kWh" in tip
    # The page opens 300 s after the start, and the battery loses a fifth of what it draws.
    assert f"{NAMES[1]} holds the island, gives 100 kW, 490 kWh left (49 %)" in tip
    in_island = page.locator('#marks [href^="#symbol-island"]')
    page.locator('tr[data-plan="0"]').filter(visible=True).click()
    assert in_island.count() == 0
    page.locator('tr[data-plan="1"]').filter(visible=True).click()
    assert in_island.count() == 3
    assert "gives" not in tooltip_of(page, "Unit at B")
    assert page.evaluate("window.ran") is None
