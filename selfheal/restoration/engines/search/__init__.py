"""The `search` engine: compiled branch exchange, with load shedding by branch and bound.

A level is a number of switching operations, and a cost is weighted unserved load in %. An edge is
a branch, or closed branches in parallel; a tie is an edge that is open at the start. A feeder is
one tree that leaves a source. A configuration is a radial state before any load is shed. A key is
a Zobrist hash: the XOR of one random number for each changed edge. `ws` is the workspace, `grid`
the problem's arrays, and v, P, Q, r, x and g are the symbols of powerflow/backends/sweep.

preprocess.py finds the edges, feeders and de-energised islands. Then for each level (levels.py):

1. Screen the feeders that each configuration has changed, by the sweep (feasibility.py).
2. In the configurations of lower levels that violate a limit, spend the remaining operations on
   the cheapest load shedding (shedding.py), pruned by sensitivities (bounds.py).
3. Stop if the best plan restores all that any switching could reach. Otherwise queue the
   configurations that are one pick-up or one branch exchange away (branch_exchange.py).

A quick pass is a beam search, pruned by estimates. A strict pass is pruned by the LinDistFlow
bound alone, and proves as many levels as its budget allows. `Problem.is_feasible` has the last
word on every plan (engine.py). A three-phase case has a screen of its own (exact_screen.py).
"""

from selfheal.restoration.engines.search.engine import (
    BRIEF,
    QUICK,
    THREE_PHASE_BRIEF,
    THREE_PHASE_QUICK,
    Pass,
    prepare,
    prepare_three_phase,
    search,
    thorough,
)

__all__ = [
    "BRIEF",
    "QUICK",
    "THREE_PHASE_BRIEF",
    "THREE_PHASE_QUICK",
    "Pass",
    "prepare",
    "prepare_three_phase",
    "search",
    "thorough",
]
