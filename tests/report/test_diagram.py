"""Finding one's way in the diagram, in real Chromium: by mouse, by keyboard and by touch."""

import re
from itertools import combinations

import pytest

import selfheal
from benchmarks.synthetic import tied_feeders
from tests.opendss import feeder_path
from tests.report.runs import simulate
from tests.report.screen import TWO_FRAMES, checks_of, phone  # noqa: F401
from tests.report.test_browser import browser, de_energised, page  # noqa: F401

# ruff: noqa: F811 - the fixtures are imported
pytestmark = pytest.mark.slow

LAPTOP = {"width": 1280, "height": 720}


def saved(tmp_path_factory, scenario):
    folder = tmp_path_factory.mktemp("run")
    simulate(scenario, folder)
    return selfheal.write_report(folder).as_uri()


@pytest.fixture(scope="module")
def small(paper):
    return selfheal.write_report(paper).as_uri()


@pytest.fixture(scope="module")
def double(tmp_path_factory):
    """Two feeders trip at 1.1 s. Bus 148 is out of supply from 6.64 s to 10.68 s."""
    return saved(tmp_path_factory, "vietnam190-double-fault")


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    """Two incidents, a day apart, on feeders 1 and 13 of 24."""
    faults = [{"branch": "1.18-1.19", "at_s": 1}, {"branch": "13.18-13.19", "at_s": 86_400}]
    return saved(tmp_path_factory, {"case": tied_feeders(1200), "faults": faults})


def names(page, kind="*"):
    return set(page.locator(f"#labels > g:is({kind}) text").all_text_contents())


def step_to(page, text):
    page.fill("#slider", "0")
    while text not in page.inner_text("#lines"):
        assert page.input_value("#slider") != page.get_attribute("#slider", "max")
        page.press("#slider", "ArrowRight")


def find(page, name):
    page.fill("#search", name)
    page.press("#search", "Enter")
    return page.inner_text("#reading")


def view(page):
    return [float(each) for each in page.get_attribute("#diagram", "viewBox").split()]


def middle(locator):
    box = locator.bounding_box()
    return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2


def bus(page, name):
    return page.locator(f'#marks [data-tip^="Bus {name}\\a "]')


def is_seen(locator):
    """Whether its top and its bottom are in the window, with nothing over them."""
    return locator.evaluate(
        """(node) => {
          const { x, width, top, bottom } = node.getBoundingClientRect();
          const at = (y) => document.elementFromPoint(x + width / 2, y);
          return node.contains(at(top + 2)) && node.contains(at(bottom - 2));
        }"""
    )


def swipe(page, *fingers):
    """Each finger goes from one point to another."""
    session = page.context.new_cdp_session(page)
    for i in range(9):
        at = [start + (end - start) * i / 8 for start, end in fingers]
        points = [{"id": n, "x": z.real, "y": z.imag} for n, z in enumerate(at)]
        kind = "touchMove" if i else "touchStart"
        session.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})
    session.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})
    page.evaluate(TWO_FRAMES)


def test_a_tip_follows_the_steps_under_a_pointer_that_rests(page, double):
    page.set_viewport_size(LAPTOP)
    page.clock.install(time=0)
    page.goto(double)
    page.clock.pause_at(3600)
    page.focus("#slider")
    bus(page, 148).hover()
    assert page.inner_text("#tip").endswith("1.0472 pu")
    while page.inner_text("#title") != "6.64 s":
        page.keyboard.press("ArrowLeft")
    assert re.fullmatch(r"Bus 148\n.*\nout of supply, de-energised", page.inner_text("#tip"))
    page.press("#animate", "Enter")
    while page.inner_text("#title") != "10.68 s":
        page.clock.run_for(800)
    assert re.fullmatch(r"(?s)Bus 148\n.*fed from 2\n[\d.]+ pu", page.inner_text("#tip"))


def test_another_planning_round_takes_the_place_of_a_picked_plan(page, double):
    page.goto(double)
    page.click('[data-front="0"] tr[data-plan="1"]')
    assert page.inner_text("#title") == "2 operations"
    [label] = page.locator("#front option").nth(1).all_text_contents()
    page.select_option("#front", label=label)
    assert label == f"planned at {page.inner_text('#title')}"
    assert page.inner_text("#count").startswith("step ")
    assert "controller" in page.inner_text("#lines")
    assert page.locator(".picked").count() == 0


def test_a_switch_that_has_just_moved_is_marked_and_named_on_its_return_too(page, small):
    page.goto(small)
    step_to(page, "1-2 tripped")
    assert names(page, ".moved") == {"1-2"}
    page.press("#slider", "ArrowRight")
    assert names(page, ".moved") == set()
    step_to(page, "1-2, 18-33, 8-21 closed")
    assert names(page, ".moved") == {"1-2", "18-33", "8-21"}
    assert page.locator("#moved use").count() == 3
    assert "has just moved · closed" in find(page, "1-2")


@pytest.mark.parametrize("screen", ["page", "phone"])
def test_what_is_picked_further_down_brings_the_diagram_into_view(request, small, screen):
    page = request.getfixturevalue(screen)
    if screen == "page":
        page.set_viewport_size(LAPTOP)
    page.goto(small)
    row = page.locator('tr[data-plan="1"] td').nth(1)
    row.click()
    assert de_energised(page) == {25}
    assert all(map(is_seen, (page.locator("#title"), page.locator("#diagram"), row)))
    page.locator("#timeline text").get_by_text("10.68 s", exact=True).click(force=True)
    assert page.inner_text("#title") == "10.68 s"
    assert is_seen(page.locator("#title")) and is_seen(page.locator("#diagram"))
    page.evaluate("scrollTo(0, 0)")
    page.wait_for_selector("#search")  # it has its full size again


def test_a_plan_picked_while_zoomed_in_is_shown_whole_and_can_be_zoomed(page, small):
    page.set_viewport_size(LAPTOP)
    page.goto(small)
    find(page, "18")
    page.click("#zoom-in")
    page.click('tr[data-plan="1"]')
    assert all(is_seen(page.locator(f'#marks [data-tip$=" {n}"]')) for n in ("8-21", "24-25"))
    assert page.is_hidden("#search")  # it is pinned
    page.click("#zoom-fit")
    assert view(page)[:3] == [0, 0, 1080]


def test_nothing_covers_the_caption_as_the_diagram_scrolls_in(page, small):
    page.set_viewport_size(LAPTOP)
    page.goto(small)
    page.locator(".caption").evaluate("(caption) => caption.scrollIntoView(false)")
    assert is_seen(page.locator("#title")) and is_seen(page.locator("#status"))


def test_a_search_goes_to_a_bus_a_branch_or_a_switch(page, double):
    page.goto(double)
    page.fill("#search", "14")
    assert page.locator("#matches li").all_text_contents()[:2] == ["Bus 14", "Bus 140"]
    assert find(page, "148").startswith("Bus 148 · ")
    assert middle(bus(page, 148)) == pytest.approx(middle(page.locator("#diagram")), abs=130)
    assert view(page)[2] < 1080 and "148" in names(page, ".selected")
    assert find(page, "34-105").startswith("Remote switch 34-105 · closed; normally open · ")
    assert find(page, "BRANCH 11-12").endswith("faulted")
    page.fill("#search", "nowhere")
    assert page.inner_text("#matches") == "Nothing has that name"


def test_the_keys_zoom_pan_and_choose(page, small):
    page.goto(small)
    page.press("#diagram", "PageDown")
    assert page.inner_text("#reading").startswith("Bus 1 · ")
    page.keyboard.press("Shift+ArrowRight")
    assert page.inner_text("#reading").startswith("Breaker 1-2 · closed · ")
    page.keyboard.press("Shift+ArrowRight")
    page.fill("#slider", "0")
    v_pu = selfheal.check("ieee33").bus_table.v_pu["2"]
    assert re.fullmatch(f"Bus 2 · .* · {v_pu:.4f} pu", page.inner_text("#reading"))
    page.press("#diagram", "+")
    left, _, width, _ = view(page)
    page.keyboard.press("ArrowRight")
    assert width == pytest.approx(540, rel=0.01) and view(page)[0] > left
    chosen = set()
    for _ in range(33 + 37 + 4 + 37):  # its buses, switches, generators and branches
        page.keyboard.press("PageDown")
        chosen.add(page.inner_text("#reading b"))
    assert len(chosen) == 111
    page.keyboard.press("0")
    assert view(page)[:3] == [0, 0, 1080]


def test_a_tap_chooses_a_pinch_zooms_and_a_finger_pans(phone, double):
    phone.goto(double)
    diagram = phone.locator("#diagram")
    diagram.scroll_into_view_if_needed()
    assert phone.locator("#lines").bounding_box()["width"] > 300
    buttons = phone.locator(".zoom").bounding_box()
    assert buttons["y"] + buttons["height"] <= diagram.bounding_box()["y"]
    x, y = middle(bus(phone, 148))
    phone.touchscreen.tap(x, y - 6)
    assert re.fullmatch(r"Bus 148 · .* 1\.0472 pu", phone.inner_text("#reading"))
    assert is_seen(phone.locator("#reading"))

    at, top = complex(x, y), phone.evaluate("scrollY")
    swipe(phone, (at - 20, at - 80), (at + 20, at + 80))
    assert view(phone)[2] == pytest.approx(1080 / 4, rel=0.02)
    assert middle(bus(phone, 148))[0] == pytest.approx(x, abs=3)
    x, y = middle(bus(phone, 148))
    swipe(phone, (at, at - 60 - 40j))
    assert middle(bus(phone, 148)) == pytest.approx((x - 60, y - 40), abs=3)
    assert phone.evaluate("[scrollY, visualViewport.scale]") == [top, 1]
    assert phone.inner_text("#reading").startswith("Bus 148")

    phone.tap("#zoom-fit")
    swipe(phone, (at, at - 100j))
    assert phone.evaluate("scrollY") > top  # with nothing to pan, the page scrolls


def test_names_can_be_read_at_any_zoom_and_those_beside_a_fault_are_there(phone, double):
    phone.goto(double)
    assert names(phone, ".beside-fault") == {"11", "12", "11-12", "172", "173", "172-173"}
    for _ in range(4):
        assert checks_of(phone).evaluate("(checks) => checks.smallText()") == []
        boxes = phone.locator("#labels text").evaluate_all(
            "all => all.map((text) => text.getBoundingClientRect().toJSON())"
        )
        assert len(boxes) >= 6
        for a, b in combinations(boxes, 2):  # a box has room above and below its letters
            is_beside = a["right"] <= b["left"] or b["right"] <= a["left"]
            assert is_beside or abs(a["y"] - b["y"]) > 10
        phone.tap("#zoom-in")


def test_a_folded_feeder_is_found_unfolded_and_folded_again(page, large):
    page.goto(large)
    assert "are folded" in page.inner_text("#folded")
    page.fill("#slider", "0")
    assert bus(page, "7.30").count() == 0
    v_pu = selfheal.check(tied_feeders(1200)).bus_table.v_pu["7.30"]
    assert find(page, "7.30").endswith(f"fed from S1 · {v_pu:.4f} pu")
    assert is_seen(bus(page, "7.30"))
    page.focus("#feeders")
    assert page.evaluate("document.activeElement.id") == "feeders"
    assert page.inner_text("#reading").startswith("Bus 7.30 · ")
    page.select_option("#feeders", label="Feeder S5-20.0, 50 buses")
    assert page.locator('#marks [data-tip^="Bus 20."]').count() == 50
    page.locator('#marks [data-tip^="To bus 21.18"]').click()
    page.click("#unfold")
    assert page.inner_text("#reading").startswith("Bus 21.18 · ")
    page.click("#refold")
    drawn = page.locator("#marks [data-bus]").evaluate_all("all => all.map((m) => m.dataset.tip)")
    feeders = {re.match(r"Bus (\w+)", tip)[1] for tip in drawn}
    assert feeders == {"1", "2", "13", "14", "S0", "S3"}  # the faulted, their backfeeds and sources


def test_an_incident_is_jumped_to_from_the_list_or_the_table(page, large):
    page.set_viewport_size(LAPTOP)
    page.goto(large)
    page.select_option("#incident", label="2. 24:00:00: 13.18-13.19")
    assert "fault on branch 13.18-13.19" in page.inner_text("#lines")
    assert is_seen(bus(page, "13.19"))
    page.get_by_role("button", name="Show incident 1").press("Enter")
    assert page.inner_text("#title") == "1 s"
    assert is_seen(page.locator("#title")) and is_seen(bus(page, "1.19"))
    page.keyboard.press("ArrowRight")
    assert names(page, ".moved") == {"S0-1.0"}


def test_the_view_follows_the_switching_unless_a_chosen_element_is_in_it(page, double):
    page.goto(double)
    find(page, "148")
    for _ in range(2):
        page.click("#zoom-in")
    before = view(page)
    step_to(page, "tripped and locked out")
    assert view(page) == before
    page.press("#diagram", "Escape")
    step_to(page, "tripped and locked out")
    assert all(is_seen(page.locator(f'#marks [data-tip="Breaker {n}"]')) for n in ("1-3", "2-168"))


def test_ieee9500_is_a_map_with_its_phases_and_few_symbols(page, tmp_path):
    scenario = {"case": feeder_path("ieee9500"), "faults": [{"branch": "ln5744342-1", "at_s": 1}]}
    overrides = ["controller.engine=search", "controller.compute_s=1"]
    selfheal.run(scenario, overrides=overrides, broker="none", out=tmp_path)
    page.goto((file := selfheal.write_report(tmp_path)).as_uri())
    assert file.stat().st_size < 2.5e6
    step_to(page, "tripped")
    assert page.locator("#diagram :is(#wires, #marks, #labels) *").count() < 400
    assert page.locator("#wires .thin").count() > 0
    assert names(page, ".beside-fault") == {"ln5744342-1", "l2785527", "l2766729"}
    assert re.fullmatch(r"Branch ln5744342-1 · .*phase a.* faulted.*", find(page, "ln5744342-1"))
    assert find(page, "e182729").endswith("pu on its lowest phase")


def test_a_page_that_opens_in_a_hidden_frame_is_drawn_when_shown(page, paper):
    """As in a notebook's tab that is not in front."""
    page.set_content(f"<main hidden>{selfheal.load_run(paper)._repr_html_()}</main>")
    page.evaluate("document.querySelector('main').hidden = false")
    frame = page.frame_locator("iframe")
    frame.locator("#slider").fill("2")
    assert frame.locator('#marks [href="#symbol-de-energised"]').count() == 32
