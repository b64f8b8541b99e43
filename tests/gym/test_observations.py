"""What a policy is shown: all that has been reported, and nothing else."""

import random
from dataclasses import replace

import numpy as np
import pytest

import selfheal
from selfheal import Element
from selfheal.gym import RestorationEnv
from selfheal.gym.effects import EFFECTS, SwitchGraph
from tests.gym.plays import allowed, column, flagged, masked, play, same_views, wait, working

FAULT = [{"at_s": 1, "branch": "2-19"}]


def test_the_protocols_worked_case():
    env = RestorationEnv("ieee33", FAULT, {"controller.compute_s": 0.5})
    seen, info = env.reset()
    assert info["t_s"] == 3.1
    assert flagged(env, seen, "switches", "tripped") == {"1-2"}
    assert flagged(env, seen, "switches", "isolates") == {"2-19"}
    assert flagged(env, seen, "branches", "faulted") == {"2-19"}
    assert flagged(env, seen, "buses", "energised") == {"1"}
    assert flagged(env, seen, "buses", "offline") == {"7", "10", "14", "33"}
    assert column(seen, "grid", "unserved") == 1
    assert column(seen, "grid", "next_repair_days") == pytest.approx(4 / 24, abs=1e-3)
    assert "2-19" in allowed(env) and not {"1-2", "8-21", "source@1"} & allowed(env)

    policy = working(env, "2-19", "1-2", "8-21")
    assert [env.step(policy())[4]["t_s"] for _ in range(2)] == [7.64, 11.68]
    assert allowed(env) == {"8-21", "12-22", "19-20", "20-21", "21-22"}
    seen = env.step(policy())[0]
    assert column(seen, "buses", "energised").all() and allowed(env) == {"8-21"}
    # Baran and Wu's 3,715 kW and its losses, as the generators are still off.
    assert 0.95 < column(seen, "switches", "p")[env.layout.switches.index("1-2")] < 1.1


def test_the_edges_join_the_rows_of_the_buses():
    env = RestorationEnv()
    buses, layout = np.array(env.layout.buses), env.layout
    assert ["-".join(pair) for pair in buses[env.edges.T]] == list(layout.branches)
    assert ["-".join(pair) for pair in buses[layout.switch_edges.T]] == [*layout.branches, "1-1"]


def test_a_stuck_switch_shows_only_once_it_has_refused():
    plain = RestorationEnv("ieee33", FAULT)
    stuck = RestorationEnv("ieee33", FAULT, {"switching.stuck": ["2-19"]})
    assert same_views(play(plain, wait).views, play(stuck, wait).views)
    seen, mask = play(stuck, working(stuck, "2-19")).views[1]
    assert flagged(stuck, seen, "switches", "stuck") == {"2-19"}
    assert flagged(stuck, seen, "switches", "isolates") == {"1-2", "2-3", "19-20"}
    assert not mask[stuck.layout.switches.index("2-19") + 1]


def test_a_hidden_fault_shows_only_once_it_has_tripped_something():
    def opening(faults):
        env = RestorationEnv("ieee33", faults, {"scada.location": "indicators"})
        return play(env, working(env, "2-19", "1-2", "8-21"))

    plain, hidden = opening(FAULT), opening([*FAULT, {"at_s": 2, "branch": "20-21"}])
    assert same_views(plain.views[:3], hidden.views[:3])
    assert [info["t_s"] for info in plain.infos[:2]] == [info["t_s"] for info in hidden.infos[:2]]
    assert not same_views(plain.views[3:5], hidden.views[3:5])


def test_a_silent_rtu_gives_the_turn_back_with_its_switch_pending():
    outage = {"switch": "2-19", "to_s": 900}
    env = RestorationEnv("ieee33", FAULT, {"scada.outages": [outage]})
    played = play(env, working(env, "2-19"))
    # The command and three polls, each of which is overdue after 2 * 2 + 0.04 + 1 s.
    assert played.infos[0]["t_s"] == pytest.approx(3.1 + 4 * 5.04)
    assert flagged(env, played.views[1][0], "switches", "pending") == {"2-19"}
    assert flagged(env, played.views[1][0], "switches", "isolates") == {"1-2", "2-3", "19-20"}
    assert not flagged(env, played.views[-1][0], "switches", "pending")


def test_a_lost_command_is_polled_though_the_timer_before_it_has_become_idle():
    # 5-6 is given up on at 23.26 s, with its next poll due at 33.34 s, but it is heard at 32 s.
    # The order to 6-7 leaves between those, at 31.34 s.
    outages = [{"switch": "5-6", "to_s": 30}, {"switch": "6-7", "to_s": 900}]
    env = RestorationEnv("ieee33", FAULT, {"scada.outages": outages, "controller.compute_s": 0})
    play(env, working(env, "5-6", "8-9", "9-10", "6-7"))
    sent_s = [e.t_s for e in env.events if (e.event, e.element) == ("command", "6-7")]
    assert sent_s[:2] == [31.34, 36.38]


def test_a_recloser_is_left_to_finish():
    views = play(RestorationEnv(faults="rural9-fuse-saving"), wait).views
    masks = [mask for seen, mask in views if column(seen, "switches", "cycling").any()]
    assert masks and all(mask.sum() == 1 for mask in masks)


def with_a_parallel_line():
    case = selfheal.load_case("ieee33")
    twin = case.branches[7].model_copy(update={"name": "twin"})
    return replace(case, branches=(*case.branches, twin))


@pytest.mark.parametrize("case", ["ieee33", "rbts2", "rural9", "town22", with_a_parallel_line])
def test_the_effects_are_those_of_trying_each_switch(case):
    topology = (case() if callable(case) else selfheal.load_case(case)).topology
    graph, names, rng = SwitchGraph(topology), list(topology.switches), random.Random(0)
    places = [Element("bus", name) for name in topology.bus_index]
    places += [Element("branch", name) for name in topology.branch_index]
    for _ in range(15):
        state = topology.normal ^ frozenset(rng.sample(names, rng.randrange(6)))
        now = topology.supply(state)
        faults = frozenset(place for place in rng.sample(places, 6) if not now.is_live(place))
        effects = graph.effects(state, faults, frozenset())
        assert set(np.flatnonzero(~effects.energised)) == now.de_energised
        for name, values in zip(names, effects.columns.T, strict=True):
            found, then = dict(zip(EFFECTS, values, strict=True)), topology.supply(state ^ {name})
            gain = (now.weighted_unserved_pct - then.weighted_unserved_pct) / 100
            assert found["gain"] == pytest.approx(gain, abs=1e-6)
            if found["live"] and name in state:
                assert found["loop"] == (len(then.loops) > len(now.loops)), name
                assert found["onto_fault"] == any(map(then.is_live, faults)), name


@pytest.mark.slow
@pytest.mark.parametrize("case", ["ieee33", "rbts2", "rural9", "town22"])
def test_the_masks_allow_no_loop_and_no_closing_onto_a_fault(case):
    troubles = {"scada.loss": 0.1, "scada.jitter_s": 1, "switching.failure": 0.02}
    env = RestorationEnv(case, "1-3", troubles, max_steps=150)
    for seed in range(10):
        play(env, masked(seed), seed=seed)
        assert {finding.rule for finding in env.summary().audit} <= {"limit_broken"}, seed
