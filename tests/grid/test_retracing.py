"""A supply made from a recent state's is the one that a trace of the whole grid gives."""

from dataclasses import replace
from random import Random

import pytest

from selfheal.grid import NONE, energisation
from tests.grids import random_case


def breadth_first(topology, state):
    """The textbook search from all sources: each bus's (source, parent, branch), and chords."""
    breakers = topology.source_switch.items()
    fed = {bus: (bus, NONE, NONE) for bus, name in breakers if name not in state}
    order, chords = list(fed), []
    for bus in order:
        for branch, ends in enumerate(topology.ends):
            if bus in ends and topology.conducts(branch, state) and branch != fed[bus][2]:
                if (far := sum(ends) - bus) not in fed:
                    fed[far] = (fed[bus][0], bus, branch)
                    order.append(far)
                elif branch not in chords:
                    chords.append(branch)
    return fed, tuple(chords)


@pytest.mark.parametrize("many_buses", [1000, 0], ids=["lists", "arrays"])
def test_retracing_only_the_touched_trees_changes_no_list_and_no_order(many_buses, monkeypatch):
    monkeypatch.setattr(energisation, "MANY_BUSES", many_buses)
    monkeypatch.setattr(energisation, "FEW_BUSES", 0)
    with_chords = with_dead_buses = 0
    for seed in range(60):
        rng, case = Random(seed), random_case(seed, 30, sources=6 if seed % 4 else 1, ties=8)
        # Some ties normally closed and some lines open: coupled sources, and unfed islands.
        branches = (
            row.model_copy(update={"normally_open": not row.normally_open})
            if rng.random() < 0.08
            else row
            for row in case.branches
        )
        topology = replace(case, branches=tuple(branches)).topology
        seen = [topology.supply(topology.normal)]
        for moves in (0, 1, 1, 2, 2, 3, 5, 12, 1, 1, 2, 1):
            before = rng.choice(seen[-2:])
            state = before.state ^ frozenset(rng.sample(list(topology.switches), moves))
            supply, (fed, chords) = topology.supply(state), breadth_first(topology, state)
            buses = range(len(case.buses))
            found = zip(supply.source, supply.parent, supply.parent_branch, strict=True)
            assert list(found) == [fed.get(bus, (NONE, NONE, NONE)) for bus in buses]
            assert (supply.order, supply.chords) == (list(fed), chords)
            assert supply.de_energised == set(buses) - fed.keys()
            unfed, were = supply.de_energised, before.de_energised
            assert supply.changes_since(before) == (unfed - were, were - unfed)
            seen.append(supply)
            with_chords += len(chords) > 2
            with_dead_buses += bool(supply.de_energised)
    assert with_chords > 50 and with_dead_buses > 50
