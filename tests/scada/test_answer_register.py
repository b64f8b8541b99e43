"""Whose answers count. The order of arrival is chosen here, which a broker does not allow."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from selfheal import Answer, SelfhealError
from selfheal.scada.answer_register import MAX_WARNINGS, AnswerRegister, Entry
from selfheal.scada.wire import Received, Sender

A, B, NOBODY = Sender("a"), Sender("b"), Sender()


def answer(seq, sender, plan=None, run="r"):
    return Received(Answer(run=run, seq=seq, plan=plan), sender)


def register_at(*senders):
    """A register that has taken an answer from each of `senders`, and waits for the next."""
    register = AnswerRegister("r")
    register.entries.append(Entry("{}"))
    for seq, sender in enumerate(senders):
        assert register.enter(answer(seq, sender))
        take(register)
    return register


def take(register):
    taken = register.ready
    register.deliver()
    register.entries.append(Entry("{}"))
    return taken


@given(
    st.sampled_from([(A, B), (Sender("a", "1"), Sender("a", "2")), (Sender("a", "1"), NOBODY)]),
    st.lists(st.integers(0, 1), min_size=20),
)
def test_answers_of_two_controllers_are_never_mixed(senders, turns):
    register, next_seq, taken = register_at(), [0, 0], []
    for who in turns:
        if next_seq[who] < register.sent:
            register.enter(answer(next_seq[who], senders[who], plan=who))
            next_seq[who] += 1
        if register.ready:
            taken.append(take(register).plan)
    assert set(taken) == {turns[0]}


def test_a_controller_may_give_its_name_only_now_and_then(caplog):
    assert register_at(NOBODY, A, NOBODY, A).holder == A
    assert not caplog.text


def test_a_nameless_rival_is_not_taken_for_the_holder(caplog):
    register = register_at(A)
    register.enter(answer(0, NOBODY))
    assert not register.enter(answer(1, NOBODY))
    assert "two controllers share the channel" in caplog.text


def test_a_run_stops_if_a_nameless_latecomer_turns_out_to_be_another():
    register = register_at(A, NOBODY)
    with pytest.raises(SelfhealError, match="two controllers"):
        register.enter(answer(1, A))


def test_two_nameless_controllers_stop_the_run_when_they_disagree_a_second_time():
    register = register_at()
    register.enter(answer(0, NOBODY, plan="one"))
    register.enter(answer(0, NOBODY, plan="other"))
    assert take(register).plan == "one"
    register.enter(answer(1, NOBODY, plan="one"))
    with pytest.raises(SelfhealError, match="cannot be told apart"):
        register.enter(answer(1, NOBODY, plan="other"))


def test_a_stale_seq_is_ignored_and_a_repeat_is_not_even_mentioned(caplog):
    register = register_at(NOBODY)
    assert not register.enter(answer(0, NOBODY))
    assert not caplog.text
    assert not register.enter(answer(0, NOBODY, plan="other"))
    assert "seq 0" in caplog.text
    assert register.disputed == {0}


def test_a_flood_of_one_mistake_hides_no_other(caplog):
    register = register_at()
    for seq in range(1, 1000):
        register.enter(answer(seq, A))
    register.enter(answer(0, A, run="another"))
    assert len(caplog.records) == MAX_WARNINGS + 1
    assert "wrong run" in caplog.messages[-1]


def test_a_successor_answers_afresh_what_was_not_yet_taken():
    old, new = Sender("a", "1"), Sender("a", "2")
    register = register_at(old)
    register.entries.append(Entry("{}"))
    register.enter(answer(2, old))
    register.hand_over(new)
    assert len(register.unanswered()) == 2
    assert not register.enter(answer(1, old))
    assert register.enter(answer(1, new))
