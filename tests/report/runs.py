"""Runs to report on."""

import selfheal
from selfheal.grid import Branch, Bus, Case, Generator

QUICK = ["grid.power_flow=sweep", "controller.engine=search", "controller.compute_s=0.5"]
NAMES = [
    "<img src=x onerror=ran=1>",
    "</script><script>ran=1</script>",
    "\"'><b id=bold>{{7*7}}",
    "$\\frac$ {} &amp; <!--",
    "Trạm 変電所",
]


def simulate(scenario, folder=None, *overrides, **options):
    return selfheal.run(
        scenario, out=folder, broker="none", overrides=[*QUICK, *overrides], **options
    )


def hostile_case():
    """A line of four loads of 100 kW, with a tie from its source to its end."""
    buses = [Bus(name=NAMES[0], kv=10, source_pu=1)]
    buses += [Bus(name=name, kv=10, p_kw=100) for name in NAMES[1:]]
    ends = [(0, 1), (1, 2), (2, 3), (3, 4), (0, 4)]
    branches = [
        Branch(
            name=f"{NAMES[i]}{i}",
            from_bus=NAMES[a],
            to_bus=NAMES[b],
            r_ohm=1,
            x_ohm=1,
            normally_open=i == 4,
        )
        for i, (a, b) in enumerate(ends)
    ]
    generators = (Generator(bus=NAMES[3], p_kw=10),)
    return Case("<i id=bold>$x^$", tuple(buses), tuple(branches), generators)


ISLAND_FAULT = {"at_s": 60, "branch": "S-A", "repair_s": 7200}


def island_case(**unit):
    """A line S, A, B, C with next to no loss: 60 kW at B, 40 kW of priority 1 at C, a battery."""
    buses = [Bus(name="S", kv=10, source_pu=1), Bus(name="A", kv=10)]
    buses += [Bus(name="B", kv=10, p_kw=60), Bus(name="C", kv=10, p_kw=40, priority=1)]
    line = {"r_ohm": 1e-3, "x_ohm": 1e-3, "switch": "remote", "switch_to": "remote"}
    branches = [Branch(from_bus=a, to_bus=b, **line) for a, b in ("SA", "AB", "BC")]
    battery = {"bus": "B", "name": "bess", "energy_kwh": 1000, "soc": 0.5, "efficiency": 0.8}
    generator = Generator(p_kw=0, grid_forming=True, p_max_kw=400, **battery | unit)
    return Case("line", tuple(buses), tuple(branches), (generator,))
