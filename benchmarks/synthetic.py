"""A large grid of many tied feeders."""

from random import Random

from selfheal.grid import Branch, Bus, Case

FEEDER_BUSES = 50
FEEDERS_PER_SOURCE = 4
TRUNK = 20


def tied_feeders(buses: int) -> Case:
    """A ring of feeders, each tied to the next at its end and to the one after at its middle.

    A neighbour can take only part of a feeder's load. A feeder is the same in a grid of any size.
    """
    count = buses // FEEDER_BUSES
    sources = range(-(-count // FEEDERS_PER_SOURCE))
    rows = [Bus(name=f"S{i}", kv=20, source_pu=1.02) for i in sources]
    lines = []
    for feeder in range(count):
        rng = Random(feeder)
        for i in range(FEEDER_BUSES):
            p_kw = rng.uniform(50, 200)
            load = {"p_kw": p_kw, "q_kvar": 0.4 * p_kw, "priority": rng.randint(1, 3)}
            rows.append(Bus(name=f"{feeder}.{i}", kv=20, **load))
            parent = f"{feeder}.{i - 1 if i < TRUNK else rng.randrange(i)}"
            lines.append(_line(parent if i else f"S{feeder // FEEDERS_PER_SOURCE}", rows[-1].name))
        for step, bus in ((1, TRUNK - 1), (2, TRUNK // 2)):
            lines.append(_line(f"{feeder}.{bus}", f"{(feeder + step) % count}.{bus - 1}", tie=True))
    return Case(f"tied{buses}", tuple(rows), tuple(lines))


def _line(a: str, b: str, tie: bool = False) -> Branch:
    return Branch(
        name=f"{a}-{b}", from_bus=a, to_bus=b, r_ohm=0.2, x_ohm=0.2, max_a=270, normally_open=tie
    )
