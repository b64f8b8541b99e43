import pickle

import pytest

from selfheal import InputError, SelfhealError, bundled
from selfheal.control.hosting.discovery import describe, load_controller, portable
from selfheal.runner.connection import connect
from tests.scada.stand_ins import play

HEAD = "from selfheal import Answer, Controller\n"
ACT = "    def act(self, observation): return Answer(plan=type(self).__name__)\n"


def write(folder, text, name="mine.py"):
    (folder / name).write_text(text)
    return folder / name


def first_answer(controller):
    with connect(controller, "none") as connection:
        return play(connection.link, 1)[0]


def test_a_file_may_have_helpers_a_base_class_and_a_main_block(tmp_path):
    write(tmp_path, "LIMIT = 3\n", "a_neighbour_of_mine.py")
    text = (
        f"from __future__ import annotations\n{HEAD}import dataclasses, a_neighbour_of_mine\n"
        "@dataclasses.dataclass\nclass Note:\n    text: str\n"
        f"class Base(Controller):\n{ACT}class Final(Base): pass\n"
        "if __name__ == '__main__': raise RuntimeError\n"
    )
    answer = first_answer(write(tmp_path, text))
    assert (answer.controller, answer.plan) == ("mine", "Final")


def test_one_of_several_controllers_is_chosen_by_name(tmp_path):
    path = write(tmp_path, f"{HEAD}class A(Controller):\n{ACT}class B(Controller):\n{ACT}")
    with pytest.raises(InputError, match=r"several controllers \(A, B\).*mine.py:A"):
        load_controller(path)
    assert first_answer(f"{path}:B").plan == "B"


def test_source_text_works_where_the_file_is_not(tmp_path):
    path = write(tmp_path, f"{HEAD}class A(Controller):\n    def act(self, o):\n        1 / 0\n")
    sent = pickle.dumps(portable(str(path)))
    path.unlink()
    with pytest.raises(SelfhealError, match=r"mine.py, line 4: ZeroDivisionError.*\n    1 / 0"):
        first_answer(pickle.loads(sent))


def test_an_edited_file_is_read_again(tmp_path):
    for name in "AB":
        assert first_answer(write(tmp_path, f"{HEAD}class {name}(Controller):\n{ACT}")).plan == name


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ("x = 1\ndef (", "mine.py, line 2: invalid syntax"),
        ("\0", "mine.py, line 1: "),
        ("\nimport no_such_module", "mine.py, line 2: ModuleNotFoundError"),
        ("x = 1", "no subclass of selfheal.Controller"),
        ("import paho.mqtt.client\nraise RuntimeError", "`controller='external'`"),
        (f"{HEAD}class A(Controller): pass", "A has no `act` method"),
    ],
)
def test_a_file_that_is_no_controller_is_bad_input(tmp_path, text, problem):
    with pytest.raises(InputError, match=problem):
        load_controller(write(tmp_path, text))


@pytest.mark.parametrize(
    ("choice", "problem"),
    [
        ("rule_baesd", "did you mean 'rule_based'"),
        ("minimal_paho", "`controller='external'`.*python .*minimal_paho.py"),
        ("minimal_node", "`controller='external'`.*node .*minimal_node.js"),
        (print, "is not a Controller"),
    ],
)
def test_a_name_that_is_no_controller_is_bad_input(choice, problem):
    with pytest.raises(InputError, match=problem):
        load_controller(choice)


def test_each_bundled_agent_describes_itself_in_a_line():
    lines = {name: describe(path) for name, path in bundled.catalogue("agents").items()}
    assert lines.keys() == {"after_repair", "learned", "minimal_paho", "optimising", "rule_based"}
    assert all(line.endswith(".") for line in lines.values())
    assert describe(bundled.folder("agents") / "minimal_node.js").startswith("A program of its own")
