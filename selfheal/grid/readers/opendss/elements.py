"""What the engine has built, as plain data. This runs in the engine's process."""

import re
from collections.abc import Iterator
from typing import Any

from selfheal.grid.readers.opendss.script import quoted, words

Described = dict[str, Any]

WITH_ADMITTANCE = ["vsource", "line", "reactor", "capacitor", "transformer", "autotrans"]
PROPERTIES = {
    "vsource": "basekv pu angle sequence r1 x1 r0 x0",
    "line": "switch length units linecode geometry spacing normamps faultrate pctperm repair",
    "reactor": "normamps kv",
    "capacitor": "normamps kv numsteps states conn",
    "transformer": "windings xscarray %noloadloss %imag ppm_antifloat normhkva bank xfmrcode",
    "autotrans": "windings xscarray %noloadloss %imag ppm_antifloat normhkva bank",
    "load": "kv kw kvar conn model vminpu vmaxpu vlowpu cvrwatts cvrvars zipv numcust status "
    "rneut xneut",
    "generator": "kv kw kvar conn model vminpu vmaxpu balanced status vpu maxkvar minkvar "
    "kva usefuel fuelkwh %fuel %reserve",
    "pvsystem": "kv conn model vminpu vmaxpu balanced limitcurrent kva pmpp %pmpp controlmode",
    "storage": "kv kw kvar conn model vminpu vmaxpu balanced limitcurrent kva kwrated %kwrated "
    "kwhrated kwhstored %reserve %effcharge %effdischarge %idlingkw effcurve controlmode",
    **dict.fromkeys(("regcontrol", "capcontrol", "swtcontrol", "fuse", "recloser", "relay"), ""),
}
BY_WINDING = "conn kv kva tap %r rneut xneut mintap maxtap numtaps"
# They describe equipment, or measure, and do nothing to a power flow by themselves.
PASSIVE = words("""
    linecode loadshape tshape priceshape xycurve growthshape tcc_curve spectrum wiredata cndata
    tsdata linespacing linegeometry xfmrcode dynamicexp monitor energymeter sensor
""")


def describe_circuit(dss: Any) -> Described:
    """Elements by class. All are switched in first, since only then are their matrices whole."""
    elements: dict[str, list[Described]] = {}
    others = []
    for kind in map(str.lower, dss.Basic.Classes()):
        if kind in PROPERTIES:
            elements[kind] = [_state(dss, kind, name) for name in _each(dss, kind)]
        elif kind not in PASSIVE:
            others += [f"{kind}.{name}" for name in _each(dss, kind) if dss.CktElement.Enabled()]
    bases_kv = {}
    for bus in dss.Circuit.AllBusNames():
        dss.Circuit.SetActiveBus(bus)
        bases_kv[bus] = dss.Bus.kVBase()
    for kind in WITH_ADMITTANCE:
        for _, element in zip(_each(dss, kind), elements[kind], strict=True):
            dss.CktElement.Enabled(True)
            for terminal, conductors in enumerate(element["open"], 1):
                if conductors:
                    dss.CktElement.Close(terminal, 0)
    # After a Solve, only a change of frequency makes the engine compute every matrix anew.
    hertz = dss.Solution.Frequency()
    dss.Solution.Frequency(2 * hertz)
    dss.Solution.Frequency(hertz)
    dss.Solution.BuildYMatrix(2, True)
    for kind, described in elements.items():
        for _, element in zip(_each(dss, kind), described, strict=True):
            if kind in WITH_ADMITTANCE or (element["enabled"] and PROPERTIES[kind]):
                _add_figures(dss, kind, element)
    for element in elements["capacitor"]:
        element["steps"] = list(_steps(dss, element))
    return {
        "name": dss.Circuit.Name(),
        "elements": elements,
        "others": others,
        "bases_kv": bases_kv,
        "curves": {
            name: [dss.Properties.Value(each) for each in ("c_array", "t_array")]
            for name in _each(dss, "tcc_curve")
        },
        "has_controls": dss.Solution.ControlMode() >= 0,
        "generation_scale": dss.Solution.GenMult(),
    }


def _each(dss: Any, kind: str) -> Iterator[str]:
    """Makes each element of a class the active one, disabled or not."""
    dss.Circuit.SetActiveClass(kind)
    more = dss.ActiveClass.First()
    while more:
        yield dss.ActiveClass.Name().lower()
        more = dss.ActiveClass.Next()


def _state(dss: Any, kind: str, name: str) -> Described:
    element = dss.CktElement
    phases, terminals = range(1, element.NumPhases() + 1), range(1, element.NumTerminals() + 1)
    found = {"kind": kind, "name": name, "enabled": element.Enabled(), "phases": len(phases)}
    if not PROPERTIES[kind]:
        names = dss.Element.AllPropertyNames()
        return found | {each.lower(): dss.Properties.Value(each) for each in names} | found
    return found | {
        "buses": [bus.partition(".")[0].lower() for bus in element.BusNames()],
        "open": [[k for k in phases if element.IsOpen(t, k)] for t in terminals],
    }


def _add_figures(dss: Any, kind: str, found: Described) -> None:
    found |= {name: dss.Properties.Value(name) for name in PROPERTIES[kind].split()}
    nodes, count = [int(node) for node in dss.CktElement.NodeOrder()], len(found["buses"])
    size = len(nodes) // count
    found["nodes"] = [nodes[i * size : (i + 1) * size] for i in range(count)]
    found["y"] = list(map(float, dss.CktElement.YPrim()))
    if kind in ("transformer", "autotrans"):
        found["coils"] = []
        for winding in range(1, count + 1):
            dss.Properties.Value("wdg", str(winding))
            names = [n for n in BY_WINDING.split() if kind == "transformer" or "neut" not in n]
            found["coils"].append({name: dss.Properties.Value(name) for name in names})
    elif kind == "pvsystem":
        dss.PVsystems.Name(found["name"])
        found |= {"kw": dss.PVsystems.kW(), "kvar": dss.PVsystems.kvar()}


def _steps(dss: Any, capacitor: Described) -> Iterator[list[float]]:
    """The admittance that each step of a bank adds, with those that are on coming first."""
    states, name = re.findall(r"\d+", capacitor["states"]), quoted(f"capacitor.{capacitor['name']}")
    if states == ["1"]:
        yield capacitor["y"]
        return
    order = sorted(range(len(states)), key=lambda k: states[k] == "0")
    before = [0.0] * len(capacitor["y"])
    for count in range(1, len(states) + 1):
        dss(f"edit {name} states={[int(k in order[:count]) for k in range(len(states))]}")
        dss.Solution.BuildYMatrix(2, False)
        dss.Capacitors.Name(capacitor["name"])
        y = list(map(float, dss.CktElement.YPrim()))
        yield [new - old for new, old in zip(y, before, strict=True)]
        before = y
