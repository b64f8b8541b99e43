"""The commands and their page in real Chromium. A console message or a request fails a test."""

import json
import signal
import socket
from urllib.parse import urlsplit

import pytest

import selfheal
from selfheal.grid import write_case
from tests.live.rig import FAULT, FLAGS, command, log_of
from tests.live.test_server import UPGRADE
from tests.report.runs import ISLAND_FAULT, NAMES, QUICK, hostile_case, island_case, simulate
from tests.report.screen import complaints, keyboard_complaints, phone  # noqa: F401
from tests.report.test_browser import browser, de_energised, moved, page, tooltip_of  # noqa: F401
from tests.scada.rig import PATIENCE_S

# ruff: noqa: F811 - the fixtures are imported
pytestmark = pytest.mark.slow


def sees(page, text, where="#messages"):
    page.locator(where).filter(has_text=text).wait_for(timeout=PATIENCE_S * 1000)


def step_to(page, text):
    while text not in page.inner_text("#messages"):
        before = page.inner_text("#title")
        page.click("#step")
        page.locator("#title").get_by_text(before, exact=True).wait_for(state="hidden")


def switch(page, name):
    return page.get_by_role("button", name=f"Switch {name}", exact=True)


def saved_scenario(folder, case, fault):
    write_case(case, folder / "case")
    (folder / "s.yaml").write_text(json.dumps({"case": "case", "faults": [fault]}))
    return folder / "s.yaml"


def test_a_watcher_pauses_steps_reloads_and_speeds_up(page, tmp_path):
    flags = ["--live", "--live-wait", "inf", "--speed", 0.01, "--out", tmp_path]
    with command("run", FAULT, *FLAGS, *flags) as run:
        page.goto(run.address)
        page.click("#pause")
        sees(page, "Play", "#pause")
        step_to(page, "1-2 tripped and locked out")
        assert (de_energised(page), moved(page)) == (set(range(2, 34)), {"1-2"})
        assert page.inner_text("#served") == "0 of 3,715 kW"
        step_to(page, "1-2, 8-21 closed")
        assert (de_energised(page), moved(page)) == (set(), {"2-19", "8-21"})
        assert " pu" in tooltip_of(page, "Bus 22")
        before = [page.inner_text(part) for part in ("#messages", ".caption")]
        page.reload()
        sees(page, "1-2, 8-21 closed")
        assert [page.inner_text(part) for part in ("#messages", ".caption")] == before
        assert page.locator('#marks [href="#symbol-fault"]').count() == 1
        assert page.locator("#load rect").count() == 3
        page.select_option("#speed", "10")
        page.click("#pause")
        sees(page, "Restoration time", "#outcome")
        sees(page, "of 3,715 kW, after switching", "#outcome")
        assert run.exit_code() == 0
    page.wait_for_selector("body[data-closed]")
    assert moved(page) == set() and page.is_hidden("#notice") and page.is_hidden("#controls")
    assert log_of(selfheal.load_run(tmp_path)) == log_of(simulate(FAULT))


def test_a_page_that_never_reads_holds_nothing_up(tmp_path):
    flags = ["--live", "--live-wait", 10, "--speed", 0.01, "--out", tmp_path]
    with command("run", FAULT, *FLAGS, *flags) as run:
        url = urlsplit(run.address)
        headers = UPGRADE | {"Host": url.netloc, "Origin": f"http://{url.netloc}"}
        lines = [f"GET {url.path}frames HTTP/1.1", *(f"{k}: {v}" for k, v in headers.items())]
        with socket.create_connection((url.hostname, url.port)) as frozen:
            frozen.sendall("\r\n".join([*lines, "", ""]).encode())
            assert run.exit_code() == 0
    assert "Traceback" not in run.said
    assert log_of(selfheal.load_run(tmp_path)) == log_of(simulate(FAULT))


def test_an_operator_works_by_mouse_and_keyboard_and_is_compared(page, tmp_path):
    flags = ["--controller", "manual", "--compare", "controller=builtin", "--out", tmp_path]
    with command("run", FAULT, *FLAGS, *flags) as run:
        page.goto(run.address)
        sees(page, "only what SCADA has reported", "#mode")
        step_to(page, "fault on branch 2-19")
        assert "locked out" in tooltip_of(page, "Breaker 1-2")
        switch(page, "2-19").click()
        sees(page, "open 2-19", "#unconfirmed")
        assert moved(page) == {"1-2"}
        step_to(page, "2-19 opened")
        page.fill("#search", "breaker 1-2")
        for key in ("Enter", "Enter", "Tab"):  # goes there, works it, and goes on to the desk
            page.keyboard.press(key)
        page.keyboard.type("8-21")
        page.get_by_role("button", name="Close", exact=True).click()
        sees(page, "close 8-21")
        step_to(page, "2-19 repaired")
        switch(page, "2-19").click(modifiers=["Shift"])
        sees(page, "close 2-19, as a parallel")
        step_to(page, "2-19 closed")
        switch(page, "8-21").press("Space")
        page.click("#end")
        sees(page, "0 findings", "#outcome")
        sees(page, "closed transition")
        assert run.exit_code() == 0
    result = selfheal.replay(tmp_path)
    assert result.summary.normal_at_end and result.restoration_s == 8.18
    assert result.variants["controller=builtin"].summary.controller == "builtin"


def test_an_operator_works_by_touch_on_a_phone(phone, tmp_path):
    scenario = saved_scenario(tmp_path, island_case(), ISLAND_FAULT)
    with command("run", scenario, *FLAGS, "--controller", "manual") as run:
        phone.goto(run.address)
        sees(phone, "0 s", "#title")
        step_to(phone, "fault on branch S-A")
        latest = phone.locator("#latest li").last
        assert latest.inner_text() == phone.locator("#messages li").last.inner_text()
        assert latest.bounding_box()["y"] < phone.locator("#diagram").bounding_box()["y"]

        switch(phone, "S-A@A").tap()
        assert "S-A@A" in phone.inner_text("#reading")
        assert phone.input_value("#target") == "S-A@A"
        phone.get_by_role("button", name="Poll", exact=True).tap()
        sees(phone, "poll S-A@A")
        assert "open S-A@A" not in phone.inner_text("#messages")  # one tap only chooses
        switch(phone, "S-A@A").tap()
        sees(phone, "open S-A@A", "#unconfirmed")
        step_to(phone, "S-A@A opened")
        phone.get_by_role("button", name="Start bess").tap()
        sees(phone, "start bess")
        step_to(phone, "holds an island")

        assert complaints(phone) == keyboard_complaints(phone) == ""
        levels = [text.split(" from")[0] for text in phone.locator("#levels li").all_inner_texts()]
        assert levels == ["100 kW", "0 kW", "100 kW"]
        phone.tap("#end")
        sees(phone, "Energy not supplied", "#outcome")
        assert 0 <= phone.locator("#outcome").bounding_box()["y"] < 400
        assert complaints(phone) == ""
        assert run.exit_code() == 0


def test_an_operator_starts_a_unit_and_ctrl_c_keeps_the_log(page, tmp_path, mosquitto):
    scenario = saved_scenario(tmp_path, island_case(), ISLAND_FAULT)
    flags = ["--controller", "manual", "--broker", mosquitto.url, "--publish-events"]
    with command("run", scenario, *FLAGS, *flags, "--out", tmp_path / "out") as run:
        page.goto(run.address)
        sees(page, "0 s", "#title")
        step_to(page, "fault on branch S-A")
        switch(page, "S-A@A").click()
        sees(page, "open S-A@A")
        step_to(page, "S-A@A opened")
        page.get_by_role("button", name="Start bess").click()
        sees(page, "start bess")
        step_to(page, "holds an island")
        sees(page, "bess holds the island, gives 100 kW", "#units")
        sees(page, "island of bess", ".legend")
        page.check("#synchronise")
        switch(page, "S-A@A").click()
        sees(page, "close S-A@A, in synchronism")
        assert not page.is_checked("#synchronise")
        run.process.send_signal(signal.SIGINT)
        sees(page, "The run stopped early: interrupted", "#outcome")
        assert run.exit_code() == 130 and "Traceback" not in run.said
    assert selfheal.load_run(tmp_path / "out").summary.units[0].starts == 1


def test_watch_joins_late_follows_the_next_run_and_shows_names_as_text(page, mosquitto):
    flags = ["--broker", mosquitto.url, "--publish-events", "--controller", "manual"]
    with command("run", FAULT, *FLAGS, *flags, "--controller-timeout", "inf") as run:
        page.goto(run.address)
        sees(page, "0 s", "#title")
        step_to(page, "fault on branch 2-19")
        with command("watch", "--broker", mosquitto.url) as watch:
            page.goto(watch.address)
            sees(page, "1-2 tripped and locked out")
            assert de_energised(page) == set(range(2, 34))
            assert page.is_hidden("#controls") and page.is_hidden("#desk")
            run.process.send_signal(signal.SIGINT)
            sees(page, "interrupted", "#outcome")

            case = hostile_case()
            faults = [{"at_s": 1, "branch": case.branches[1].name}]
            scenario = {"name": NAMES[0], "case": case, "faults": faults}
            selfheal.run(scenario, overrides=QUICK, broker=mosquitto.url, publish_events=True)
            sees(page, f"{case.branches[1].name} repaired")
            sees(page, "0 findings", "#outcome")
            assert page.inner_text("#name") == NAMES[0]
            assert page.locator("#bold, main img").count() == 0
            assert page.evaluate("window.ran") is None
            watch.process.send_signal(signal.SIGINT)
            assert watch.exit_code() == 130 and "Traceback" not in watch.said


def test_names_are_text_at_the_operators_desk(page, tmp_path):
    case = hostile_case()
    name = case.branches[1].name
    scenario = saved_scenario(tmp_path, case, {"at_s": 1, "branch": name})
    with command("run", scenario, *FLAGS, "--controller", "manual") as run:
        page.goto(run.address)
        sees(page, "0 s", "#title")
        step_to(page, f"fault on branch {name}")
        page.locator("#marks [role=button]").nth(1).press("Enter")
        sees(page, f"open {name}", "#unconfirmed")
        step_to(page, f"{name} opened")
        assert page.locator("#bold, main img").count() == 0
        assert page.evaluate("window.ran") is None
