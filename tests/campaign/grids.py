"""A grid whose every outage can be worked out by hand."""

from tests.grids import small_case

LOADS = {"A": (100, 10), "B": (200, 20), "C": (300, 30), "D": (400, 40)}  # kW and customers


def ring(**line):
    """S-A-B-C and S-D, with a tie from C to D. Each line fails 0.1 times a year, for 4 hours."""
    line = {"r_ohm": 0.1, "x_ohm": 0.1, "failures_per_year": 0.1, "repair_h": 4} | line
    return small_case(
        dict.fromkeys(("S-A", "A-B", "B-C", "S-D"), line) | {"C-D": {"normally_open": True}},
        buses={bus: {"p_kw": kw, "customers": count} for bus, (kw, count) in LOADS.items()},
    )


SINGLES = {"every": "single", "bus_share": 0}  # the four lines, in that order
