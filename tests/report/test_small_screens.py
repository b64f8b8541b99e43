"""Every kind of page on a phone of 390 px, by touch and by keyboard, in real Chromium."""

import html
import re
from functools import cache

import pytest

import selfheal
from selfheal.report.pages import render_text
from tests.report.runs import hostile_case, simulate
from tests.report.screen import complaints, keyboard_complaints, phone  # noqa: F401
from tests.report.test_browser import browser  # noqa: F401

# ruff: noqa: F811 - the fixtures are imported
pytestmark = pytest.mark.slow

ONE = {"workers": 1}
SWEEP = {"sweep": {"scada.latency_s": [0.5, 20]}, "overrides": {"switching.failure": 0.05}}

# Each fills a folder. A new kind of page is added here.
PAGES = {
    "run": lambda out: simulate("vietnam190-double-fault", out),
    "storm": lambda out: simulate("ieee33-storm", out, compare=["controller=after_repair"]),
    "islands": lambda out: simulate("microgrid-night-and-day", out),
    "stress": lambda out: selfheal.stress("ieee33", runs=8, **SWEEP, **ONE, out=out),
    "odd names": lambda out: selfheal.stress(hostile_case(), every="single", **ONE, out=out),
    "reliability": lambda out: selfheal.reliability("rural9", exact=True, **ONE, out=out),
    "score": lambda out: selfheal.score("after_repair", suite="quick", **ONE, out=out),
    "plan": lambda out: selfheal.plan("ieee33", ["2-3"], engine="search", out=out),
    "protection": lambda out: selfheal.protection("rural9", out=out),
    "place": lambda out: selfheal.place("rbts2", 4, further_runs=0, **ONE, out=out),
    "contingency": lambda out: selfheal.contingency("ieee33", **ONE, out=out),
}


@pytest.fixture(scope="module")
def address_of(tmp_path_factory):
    @cache
    def address(kind):
        PAGES[kind](folder := tmp_path_factory.mktemp("page"))
        return selfheal.write_report(folder).as_uri()

    return address


@pytest.mark.parametrize("kind", PAGES)
def test_a_page_can_be_read_and_worked_on_a_phone_and_on_a_laptop(phone, address_of, kind):
    phone.goto(address_of(kind))
    assert complaints(phone) == ""
    assert keyboard_complaints(phone) == ""
    phone.set_viewport_size({"width": 1280, "height": 800})
    assert complaints(phone) == ""


def test_what_a_notebook_shows_of_a_check_fits_too(phone):
    framed = selfheal.check("ieee33", faults="2-3", close=["8-21"])._repr_html_()
    phone.set_content(html.unescape(re.search('srcdoc="(.*?)"', framed, re.DOTALL)[1]))
    assert complaints(phone) == ""


def test_a_tap_or_the_keys_give_a_place_s_figure_on_the_map(phone, address_of):
    """The tie brings back every load but that of a faulted bus."""
    phone.goto(address_of("odd names"))
    phone.locator('#marks [href^="#symbol-heat"]').first.tap()
    tapped = phone.inner_text("#reading")
    assert "100 kW unserved on average" in tapped
    phone.press("#diagram", "PageDown")
    assert phone.inner_text("#reading") != tapped


def test_the_arrows_reach_a_branch_of_a_map_that_draws_no_switch(phone, address_of):
    """No tie reaches the source, so a fault on 1-2 leaves all of ieee33's load out."""
    phone.goto(address_of("contingency"))
    phone.press("#diagram", "PageDown")
    phone.keyboard.press("Shift+ArrowRight")
    assert re.match(r"Branch 1-2 · .*3,715 kW", phone.inner_text("#reading"))


def test_the_switches_to_automate_are_named_on_the_map(phone, address_of):
    phone.goto(address_of("place"))
    tips = phone.locator('#marks [href="#symbol-chosen"]').evaluate_all(
        "all => all.map((mark) => mark.dataset.tip)"
    )
    chosen = {tip.splitlines()[0].split()[-1] for tip in tips}
    assert len(chosen) == 4 and chosen <= set(phone.locator("#labels text").all_text_contents())


def test_a_long_table_says_that_it_has_more_rows_until_its_end(phone, address_of):
    phone.goto(address_of("contingency"))
    box = phone.locator(".tall .wide").last
    hint = "(box) => getComputedStyle(box, '::after').content"
    assert "more rows" in box.evaluate(hint)
    box.press("End")
    phone.wait_for_function(f"(box) => ({hint})(box) === 'none'", arg=box.element_handle())
    assert box.locator("tbody tr").count() == 32


def test_a_switching_order_prints_on_a_sheet_with_room_to_sign(phone, address_of):
    phone.goto(address_of("plan"))
    phone.set_viewport_size({"width": 688, "height": 1017})  # A4 within its margins
    phone.emulate_media(media="print")
    rows = phone.locator("#order tbody tr")
    assert rows.first.locator("td").all_inner_texts()[:3] == ["1", "Open 2-3", "remote"]
    assert re.search(r"\d\.\d{4}\s+at \d+\s+[\d.]+\s+on \d+-\d+", rows.last.inner_text())
    signed = rows.last.locator(".signed").bounding_box()
    assert signed["width"] > 60 and signed["x"] + signed["width"] <= 688.5
    assert phone.locator("#return tbody tr").last.bounding_box()["y"] < 1017


def test_a_swipe_scrolls_a_wide_table_and_its_first_column_stays(phone, address_of):
    phone.goto(address_of("odd names"))
    table = phone.locator("#percentiles")
    last, first = table.locator("th").last, table.locator("td").first
    first.scroll_into_view_if_needed()
    before = first.bounding_box()
    assert last.bounding_box()["x"] > 390
    touch = phone.context.new_cdp_session(phone)
    for _ in range(3):
        for kind, xs in (("Start", [360]), ("Move", range(340, 20, -20)), ("End", [None])):
            for x in xs:
                points = [{"x": x, "y": before["y"] + 10}] if x else []
                touch.send(
                    "Input.dispatchTouchEvent", {"type": f"touch{kind}", "touchPoints": points}
                )
    assert last.bounding_box()["x"] < 390
    assert first.bounding_box()["x"] == pytest.approx(before["x"], abs=1)


def test_a_name_that_a_script_adds_stays_whole_and_stays_text(phone):
    body = "<p style='width: 13ch'></p>"
    phone.set_content(
        render_text('{% extends "base.html" %}{% block body %}' + body + "{% endblock %}")
    )
    text = "open at 104-105, <i>7-8</i>"
    phone.locator("p").evaluate("(p, text) => { p.textContent = text; }", text)
    assert complaints(phone) == ""
    assert (phone.inner_text("p"), phone.locator("i").count()) == (text, 0)


def test_a_list_of_names_with_spaces_breaks_between_them(phone):
    body = "{% block body %}<p style='width: 24ch'>{{ switches | names }}</p>{% endblock %}"
    switches = ["Line 66@Bus 92", "Line 7@Bus 108", "<i>1</i> 2"]
    phone.set_content(render_text('{% extends "base.html" %}' + body, switches=switches))
    boxes = [each.bounding_box() for each in phone.locator(".name").all()]
    assert boxes[0]["x"] == boxes[1]["x"] and boxes[0]["height"] == boxes[1]["height"] < 25
    assert phone.inner_text("p") == ", ".join(switches)


def test_the_checks_find_each_fault(phone):
    phone.set_content(
        """<meta name="viewport" content="width=device-width"><main>
        <p style="width: 7ch" title="more">to 104-105</p><p style="width: 500px">wide</p>
        <div style="overflow: auto; width: 20px" tabindex="0">scrolling</div>
        <button style="outline: none" tabindex="-1">a</button>
        <button style="outline: none">b</button>
        <svg class="chart" viewBox="0 0 200 50" width="100">
        <text y="20">a</text><text y="22">b</text>
        """
    )
    found = f"{complaints(phone)}\n{keyboard_complaints(phone)}"
    kinds = "smallText brokenNames overprinted silentScrollers hoverOnly smallTargets width"
    assert re.findall(r"(?m)^\w+", found) == [*kinds.split(), "unreached", "unmarked"]
