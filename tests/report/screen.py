"""What every page must hold on a phone and by keyboard, checked in the browser."""

from pathlib import Path

import pytest

PHONE = {"viewport": {"width": 390, "height": 844}, "has_touch": True, "is_mobile": True}
CHECKS = Path(__file__).with_suffix(".js").read_text(encoding="utf-8")
TWO_FRAMES = "new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))"


@pytest.fixture
def phone(browser):
    page, errors = browser.new_page(**PHONE), []
    page.on("pageerror", lambda error: errors.append(str(error)))
    yield page
    page.close()
    assert errors == []


def checks_of(page):
    """With all that is folded laid open."""
    page.evaluate("document.querySelectorAll('details').forEach((each) => { each.open = true; })")
    for _ in range(2):
        page.evaluate(TWO_FRAMES)
    return page.evaluate_handle(CHECKS)


def complaints(page):
    checks = checks_of(page)
    names = "smallText brokenNames overprinted silentScrollers hoverOnly smallTargets"
    found = {
        name: checks.evaluate(f"(checks) => checks.{name}().slice(0, 8)") for name in names.split()
    }
    width = page.evaluate("document.documentElement.scrollWidth")
    found["width"] = width if width > page.viewport_size["width"] else None
    return _named(found)


def keyboard_complaints(page):
    """Tab must reach each control and show where it is, and an arrow key move what scrolls."""
    checks = checks_of(page)
    state = checks.evaluate_handle("(checks) => ({ left: new Set(checks.controls()), unseen: [] })")
    state.evaluate(
        """(state) => document.addEventListener("keyup", ({ target }) => {
          const hasOutline = getComputedStyle(target).outlineStyle !== "none";
          const isMarked = hasOutline || target.matches(".pick"); // which has a ring of its own
          if (state.left.delete(target) && !isMarked) state.unseen.push(target);
        }, true)"""
    )
    for _ in range(2 * state.evaluate("(state) => state.left.size") + 2):
        page.keyboard.press("Tab")
        if not state.evaluate("(state) => state.left.size"):
            break
    found = {
        name: state.evaluate(f"(state) => [...state.{key}].map((e) => e.outerHTML.slice(0, 80))")
        for name, key in (("unreached", "left"), ("unmarked", "unseen"))
    }
    for box in checks.evaluate_handle("(checks) => checks.scrollers()").get_properties().values():
        box.evaluate("(box) => { box.scrollLeft = 0; box.focus(); }")
        page.keyboard.press("ArrowRight")
        page.wait_for_function("(box) => box.scrollLeft > 0", arg=box, timeout=10_000)
    return _named(found)


def _named(found):
    """As one text, which pytest shows whole."""
    return "\n".join(f"{name}: {each}" for name, each in found.items() if each)
