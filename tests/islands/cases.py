"""The issue's example by hand: a battery between a priority 1 load and a priority 3 load."""

from tests.grids import small_case

HOUR_S = 3600
SHORT = {"r_ohm": 1e-4, "x_ohm": 1e-4}  # so that losses are below any tolerance here
BATTERY = {"bus": "B", "p_kw": 0, "name": "bat", "grid_forming": True, "p_max_kw": 1500}


def clinic(*others, switches=None, loads=None, more=None, protection=None, **battery):
    """S - A - B, where the battery is. From B hang H (400 kW, priority 1) and T (900 kW)."""
    branches = dict.fromkeys(("S-A", "A-B", "B-H", "B-T"), SHORT | (switches or {})) | (more or {})
    buses = {"H": {"p_kw": 400, "priority": 1}, "T": {"p_kw": 900}} | (loads or {})
    generators = [BATTERY | battery, *others]
    return small_case(branches, buses=buses, generators=generators, protection=protection)


def trunk_fault(hours=5, at_s=1):
    return {"at_s": at_s, "branch": "A-B", "repair_s": hours * HOUR_S}


def dark_s(result, bus):
    return next((each.dark_s for each in result.summary.buses if each.bus == bus), 0)
