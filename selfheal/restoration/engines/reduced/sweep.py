"""An estimate of a state's power flow: a backward/forward sweep of the reduced network.

Loads are constant powers, capacitors stay as in the normal state, and a regulator goes straight to
where its control would take it. On a feeder of 5,000 buses that takes 0.1 ms, and the exact flow
up to 300 ms where many taps must move.
"""

from math import inf, sqrt
from typing import NamedTuple

import numpy as np

from selfheal.grid import NONE
from selfheal.powerflow.jit import Array, Record, entry_point, kernel, record, squared, times
from selfheal.restoration.engines.reduced.network import Loading, ReducedNetwork

SWEEPS = 6
LOWEST_V2 = 0.5  # below it a load is an impedance, so that a collapse still ranks its openings
UNDER, OVER, LOADING = range(3)  # the kinds of limit: two in pu of voltage, and a share of a rating
NO_CONTROL, RUNS_AWAY, HOLDS, GOES_NEUTRAL = range(4)  # a regulator that is fed from its load side
IN_REVERSE = {"no": RUNS_AWAY, "cogeneration": RUNS_AWAY, "reversible": HOLDS}

_BY_PHASE = ("ratio", "least", "most", "set_pu", "half_band_pu", "reverse_set_pu")
LINK = record(
    ends=(int, 2),
    branch=int,  # whose state is the link's
    phases=int,
    max_current=float,
    impedance=(complex, (3, 3)),
    **dict.fromkeys(_BY_PHASE, (float, 3)),
    compensator=(complex, 3),
    emf=(complex, 3),  # of a source
    control=(int, 3),
)
BUS = record(
    first_hop=int,
    last_hop=int,
    needs=int,
    cost_pct=float,
    power=(complex, 3),
    v_min=(float, 3),
    v_max=(float, 3),
    place=int,  # in the tree, if its row there names this bus
    error=(float, 3),  # by kind of limit: what the exact flow was found to add to `beyond`,
    error_way=int,  # while the bus was fed this way
)
NODE = record(
    bus=int,
    parent=int,
    link=int,
    live=int,
    is_forward=bool,
    gain=(float, 3),
    v=(complex, 3),
    current=(complex, 3),
    power=complex,  # that the link carries, as if all its phases were like the heaviest
    lowest_pu=float,
    beyond=(float, 3),  # by kind of limit; below zero if within it
    way=int,  # a hash of the links from the source
)
READING = record(
    count=int,
    is_meshed=bool,
    served_pct=float,
    lowest_pu=float,
    open_phase_at=int,
    beyond=(float, 3),  # the worst of each kind,
    at=(int, 3),  # and its node
)


class ReducedArrays(NamedTuple):
    """The first links are the sources' own impedances."""

    buses: Array
    links: Array
    hops: Array  # the links at each bus
    nodes: Array
    reading: Array


def reduced_arrays(network: ReducedNetwork, loading: Loading) -> ReducedArrays:
    first = len(network.sources)
    links = np.zeros(first + len(network.links), LINK)
    links["max_current"], links["ratio"] = [inf] * first + loading.max_current.tolist(), 1
    for row, (bus, source) in zip(links, network.sources.items(), strict=False):
        row["ends"], row["impedance"], row["emf"] = bus, source.impedance, source.emf
        row["phases"] = (source.emf != 0) @ (1, 2, 4)
    own = links[first:]
    own["branch"] = [edge.branches[0] for edge in network.edges]
    for name in ("ends", "phases", "impedance", "ratio") if len(own) else ():
        own[name] = [getattr(link, name) for link in network.links]
    for row, link in zip(own, network.links, strict=True):
        for each in link.regulators:
            k = each.phase
            row["least"][k] = each.least_ratio * link.ratio[k]
            row["most"][k] = each.most_ratio * link.ratio[k]
            row["control"][k] = IN_REVERSE.get(each.reverse, GOES_NEUTRAL)
            for name in ("set_pu", "half_band_pu", "reverse_set_pu", "compensator"):
                row[name][k] = getattr(each, name)
    buses, ends = np.zeros(len(network.host), BUS), own["ends"].ravel()
    degree = np.bincount(ends, minlength=len(buses))
    buses["first_hop"], buses["last_hop"] = degree.cumsum() - degree, degree.cumsum()
    buses["needs"], buses["cost_pct"] = network.needs, network.cost_pct
    buses["power"], buses["v_min"], buses["v_max"] = loading.power, loading.v_min, loading.v_max
    hops = first + np.argsort(ends, kind="stable") // 2
    return ReducedArrays(buses, links, hops, np.zeros(len(links), NODE), np.zeros(1, READING))


def compile_estimate() -> None:
    buses, links, nodes, reading = (np.zeros(1, kind) for kind in (BUS, LINK, NODE, READING))
    estimate(
        ReducedArrays(buses, links, np.zeros(1, int), nodes, reading), np.zeros(1, np.uint8), 0
    )


@entry_point("the planner's three-phase estimate")
def estimate(net: ReducedArrays, open_ends: Array, source: int) -> None:
    """Fills `nodes` and `reading` for the tree of the source whose link has this number."""
    reading, nodes, emf = net.reading[0], net.nodes, net.links[source].emf
    _trace(net, open_ends, source)
    for i in range(reading.count):
        for k in range(3):
            nodes[i].v[k], nodes[i].gain[k] = emf[k], 1.0
    for _ in range(SWEEPS):
        _sum_currents(net, reading.count)
        _find_voltages(nodes[0], net.links[source], emf)
        for i in range(1, reading.count):
            _find_voltages(nodes[i], net.links[nodes[i].link], nodes[nodes[i].parent].v)
    _sum_currents(net, reading.count)
    _read(net, reading)


@kernel
def _trace(net: ReducedArrays, open_ends: Array, source: int) -> None:
    """Lists the nodes that the source feeds, parents first, each with its live phases."""
    reading, nodes = net.reading[0], net.nodes
    root = nodes[0]
    root.bus, root.live = net.links[source].ends[0], net.links[source].phases
    root.parent, root.link, root.is_forward, root.way = NONE, source, True, source
    net.buses[root.bus].place = done = 0
    reading.count, reading.is_meshed = 1, False
    while done < reading.count:
        here = nodes[done]
        for h in range(net.buses[here.bus].first_hop, net.buses[here.bus].last_hop):
            link = net.links[net.hops[h]]
            if net.hops[h] == here.link or open_ends[link.branch]:
                continue
            far = link.ends[0] + link.ends[1] - here.bus
            place = net.buses[far].place
            if place < reading.count and nodes[place].bus == far:
                reading.is_meshed = True
                continue
            net.buses[far].place, there = reading.count, nodes[reading.count]
            there.bus, there.parent, there.link = far, done, net.hops[h]
            there.live, there.is_forward = here.live & link.phases, far == link.ends[1]
            there.way = here.way * 1_000_003 + there.link
            reading.count += 1
        done += 1


@kernel
def _sum_currents(net: ReducedArrays, count: int) -> None:
    """The backward sweep: each node's own current, and all that flows beyond it."""
    nodes = net.nodes
    for i in range(count):
        node = nodes[i]
        for k in range(3):
            current = net.buses[node.bus].power[k].conjugate() * node.v[k]
            per_v2 = 1 / max(squared(node.v[k]), LOWEST_V2) if node.live >> k & 1 else 0.0
            node.current[k] = times(current, per_v2)
    for i in range(count - 1, 0, -1):
        node = nodes[i]
        for k in range(3):
            nodes[node.parent].current[k] += times(node.current[k], node.gain[k])


@kernel
def _find_voltages(node: Record, link: Record, above: Array) -> None:
    """One step of the forward sweep, from the voltages `above` the node's link."""
    for k in range(3):
        drop = 0j
        for j in range(3):
            drop += link.impedance[k, j] * node.current[j]
        gain = link.ratio[k] if node.is_forward else 1 / link.ratio[k]
        if link.control[k] != NO_CONTROL and node.live >> k & 1:
            gain = _regulate(node, link, k, above[k], drop)
        node.gain[k], node.v[k] = gain, times(above[k], gain) - drop


@kernel
def _regulate(node: Record, link: Record, k: int, above: complex, drop: complex) -> float:
    """The far end's voltage over the near end's, once the control of phase `k` is at rest."""
    size = max(sqrt(squared(above)), 0.1)
    along = times(above.conjugate(), 1 / size)
    compensation = (link.compensator[k] * node.current[k] * along).real
    least, most = link.least[k], link.most[k]
    if node.is_forward:
        return float(
            min(max((link.set_pu[k] + compensation + (drop * along).real) / size, least), most)
        )
    ratio = link.ratio[k]
    if link.control[k] == HOLDS:
        ratio = min(max(size / link.reverse_set_pu[k], least), most)
    elif link.control[k] == RUNS_AWAY:  # its tap does not move the voltage that it measures
        error = size + compensation - link.set_pu[k]
        if abs(error) > link.half_band_pu[k]:
            ratio = most if error < 0 else least
    return float(1 / ratio)


@kernel
def _read(net: ReducedArrays, reading: Record) -> None:
    """The load that is served, and the worst excess over each kind of limit."""
    reading.served_pct, reading.lowest_pu, reading.open_phase_at = 0.0, inf, NONE
    for kind in range(3):
        reading.beyond[kind] = -inf
    for i in range(reading.count):
        node = net.nodes[i]
        bus = net.buses[node.bus]
        reading.served_pct += bus.cost_pct
        if bus.needs & ~node.live and reading.open_phase_at == NONE:
            reading.open_phase_at = i
        _read_node(node, bus, net.links[node.link])
        reading.lowest_pu = min(reading.lowest_pu, node.lowest_pu)
        for kind in range(3):
            beyond = node.beyond[kind] + (bus.error[kind] if bus.error_way == node.way else 0.0)
            if beyond > reading.beyond[kind]:
                reading.beyond[kind], reading.at[kind] = beyond, i


@kernel
def _read_node(node: Record, bus: Record, link: Record) -> None:
    """How far its live phases are beyond each limit."""
    power, lowest, under, over, heaviest, total = 0j, inf, -inf, -inf, 0.0, 1e-12
    for k in range(3):
        if node.live >> k & 1:
            size, current = sqrt(squared(node.v[k])), sqrt(squared(node.current[k]))
            power += node.v[k] * node.current[k].conjugate()
            lowest, heaviest, total = min(lowest, size), max(heaviest, current), total + current
            under, over = max(under, bus.v_min[k] - size), max(over, size - bus.v_max[k])
    node.power, node.lowest_pu = times(power, heaviest / total), lowest
    node.beyond[UNDER], node.beyond[OVER] = under, over
    node.beyond[LOADING] = heaviest / link.max_current - 1
