"""The public three-phase feeders, and OpenDSS itself as the judge of what we make of them.

The judge loads the original `.dss` file, and shares no code with the reader or the power flow.
"""

from collections import defaultdict
from functools import cache
from math import sqrt
from typing import NamedTuple

import numpy as np

from selfheal.grid import load_case
from tests.networks import SHARED, shared_file

FEEDERS = {
    name: SHARED.parent / "feeders" / name / master
    for name, master in {
        "ieee13": "IEEE13Nodeckt.dss",
        "ieee34": "ieee34Mod1.dss",
        "ieee37": "ieee37.dss",
        "ieee123": "IEEE123Switches.dss",
        "iowa240": "network.iowa240.dss",
        "ieee9500": "Master-unbal-initial-config.dss",
    }.items()
}
SMALL = """\
new circuit.small bus1=s basekv=12.47
new line.l1 bus1=s bus2=a length=1 units=km
new line.l2 bus1=a bus2=b length=1 units=km
new load.b bus1=b kv=12.47 kw=500
set voltagebases=[12.47]
calcvoltagebases
"""
LIVE_SHARE = 0.5  # of a load's rated voltage


def feeder_path(name):
    """Skips the test where the shared folder is absent."""
    shared_file("")
    return FEEDERS[name]


@cache
def feeder(name):
    return load_case(feeder_path(name))


def read(folder, text):
    """The case of a master file with this text."""
    (folder / "master.dss").write_text(text, encoding="utf-8")
    return load_case(folder / "master.dss")


class Verdict(NamedTuple):
    """One solution by OpenDSS. Names are in lower case, and what is cut off is left out."""

    converged: bool
    volts: dict[tuple[str, int], complex]  # to ground, by bus and node
    base_v: dict[str, float]  # to ground, by bus, as the file sets it
    loss_kw: float  # of the elements between buses
    line_a: dict[str, np.ndarray]  # by line: the phasors that enter, by terminal and conductor
    served_kw: float  # the nominal power of the loads that have all their phases
    taps: dict[str, float]  # by regulated transformer
    capacitors: dict[str, tuple[int, ...]]  # the state of each step

    def pu(self):
        """The size of each phase's voltage, by bus and node."""
        return {
            (bus, node): abs(v) / self.base_v[bus]
            for (bus, node), v in self.volts.items()
            if node <= 3 and self.base_v[bus]
        }


class Judge:
    """`dss` is the engine, as the last `solve` has left it."""

    def __init__(self, path):
        from opendssdirect import dss

        self.path, self.dss = path, dss.NewContext()
        for setting in ("AllowChangeDir", "AllowEditor", "AllowForms"):
            getattr(self.dss.Basic, setting)(False)

    def solve(self, opened=(), closed=(), *, taps=None, capacitors=None, commands=()):
        """Loads the file anew, and opens and closes the lines of these names.

        The file's controls act, unless `taps` (pu by transformer) or `capacitors` (by name:
        whether it is on, or how many steps are) is given. `commands` run before the solution.
        """
        dss = self.dss
        dss(f'clear\nset defaultbasefrequency=60\nredirect "{self.path}"')
        dss("set tolerance=1e-8 maxiterations=5000 maxcontroliter=1000")
        if dss.Generators.Count():  # or else the kvar of one that holds a voltage may oscillate
            dss("batchedit generator..* pvfactor=0.03")
        base_v = {bus: 1000 * dss.Bus.kVBase() for bus in self._buses()}
        self._switch({name.lower() for name in opened}, {name.lower() for name in closed})
        if taps is not None or capacitors is not None:
            self._hold(taps or {}, capacitors or {})
        for command in commands:
            dss(command)
        self._disable_the_dead()
        dss("solve")
        names = (name.rpartition(".") for name in dss.Circuit.AllNodeNames())
        volts = np.array(dss.Circuit.AllBusVolts()).view(complex).tolist()
        nodes = {(bus, int(node)): v for (bus, _, node), v in zip(names, volts, strict=True)}
        return Verdict(
            dss.Solution.Converged(),
            nodes,
            defaultdict(float, base_v),
            self._loss_kw(),
            {line.Name(): self._currents() for line in dss.Lines},
            self._served_kw(nodes),
            {name: dss.Transformers.Tap() for name in self._regulated()},
            {bank.Name(): tuple(map(int, bank.States())) for bank in dss.Capacitors},
        )

    def _buses(self):
        for bus in self.dss.Circuit.AllBusNames():
            self.dss.Circuit.SetActiveBus(bus)
            yield bus

    def _switch(self, opened, closed):
        """An open line is disabled, since an open terminal can leave a node afloat."""
        dss, element = self.dss, self.dss.CktElement
        if dss.SwtControls.Count():
            dss("solve\nbatchedit swtcontrol..* enabled=no")  # they act in a solution
        names = dss.Lines.AllNames() if dss.Lines.Count() else []
        assert opened | closed <= set(names), (opened | closed) - set(names)
        for name in names:
            dss.Circuit.SetActiveElement(f"line.{name}")
            is_open = [element.IsOpen(terminal, 0) for terminal in (1, 2)]
            if name in closed:
                dss(f"edit line.{name} enabled=yes\nclose line.{name} 1\nclose line.{name} 2")
            elif name in opened or (any(is_open) and dss.Properties.Value("switch") == "Yes"):
                element.Enabled(False)

    def _regulated(self):
        """Makes the tapped winding of each the active one."""
        dss = self.dss
        tapped = {each.Transformer().lower(): each.TapWinding() for each in dss.RegControls}
        for name in tapped.keys() & set(dss.Transformers.AllNames() if tapped else ()):
            dss.Transformers.Name(name)
            dss.Transformers.Wdg(tapped[name])
            yield name

    def _hold(self, taps, capacitors):
        dss = self.dss
        dss("set controlmode=off")
        for name in self._regulated():
            if name in taps:
                dss.Transformers.Tap(taps[name])
        for bank in dss.Capacitors:
            if (on := capacitors.get(bank.Name())) is not None:
                count = bank.NumSteps()
                states = [int(on is True or step < on) for step in range(count)]
                dss(f"edit capacitor.{bank.Name()} states={states}")
                dss.CktElement.Close(1, 0)  # a control opens the terminal too

    def _disable_the_dead(self):
        """OpenDSS would let a generator feed an island."""
        dss, buses, beside = self.dss, {}, defaultdict(set)
        for name in dss.Circuit.AllElementNames():
            dss.Circuit.SetActiveElement(name)
            if dss.CktElement.Enabled():
                buses[name] = {bus.partition(".")[0].lower() for bus in dss.CktElement.BusNames()}
                for bus in buses[name]:
                    beside[bus] |= buses[name]
        queue = [bus for name in buses if name.startswith("Vsource.") for bus in buses[name]]
        live = set(queue)
        for bus in queue:
            queue += beside[bus] - live
            live |= beside[bus]
        for name in (name for name in buses if buses[name].isdisjoint(live)):
            dss.Circuit.SetActiveElement(name)
            dss.CktElement.Enabled(False)

    def _currents(self):
        return np.array(self.dss.CktElement.Currents()).view(complex).reshape(2, -1)

    def _loss_kw(self):
        element, total = self.dss.CktElement, 0
        more = self.dss.Circuit.FirstPDElement()
        while more:
            if len({bus.partition(".")[0].lower() for bus in element.BusNames()}) > 1:
                total += element.Losses()[0] / 1000
            more = self.dss.Circuit.NextPDElement()
        return total

    def _served_kw(self, volts):
        element, total = self.dss.CktElement, 0
        for load in self.dss.Loads:
            bus = element.BusNames()[0].partition(".")[0].lower()
            phases = [node for node in element.NodeOrder() if 1 <= node <= 3]
            least_v = LIVE_SHARE * 1000 * load.kV() / (sqrt(3) if len(phases) > 1 else 1)
            if all(abs(volts[bus, node]) > least_v for node in phases):
                total += load.kW()
        return total


@cache
def judge(name):
    """Of one of FEEDERS."""
    return Judge(feeder_path(name))


def switched(case, state):
    """A state of a case as the lines for `Judge.solve` to open and to close."""
    topology = case.topology

    def lines(switches):
        rows = (case.branches[topology.branch_index[topology.switches[s].branch]] for s in switches)
        origins = (origin for row in rows for origin in row.imported_from.split())
        return {origin.removeprefix("line.") for origin in origins}

    return lines(state), lines(topology.normal) - lines(state)


def voltage_error_pu(case, flow, verdict):
    """The largest difference of a phasor at any phase of any bus, dead ones included."""
    theirs = np.zeros_like(flow.phases.v_pu)
    for (bus, node), v in verdict.volts.items():
        if node <= 3:
            i = case.topology.bus_index[bus]
            theirs[i, node - 1] = v * sqrt(3) / (1000 * case.buses[i].kv)
    known = [i for i, bus in enumerate(case.buses) if not bus.name.endswith("#star")]
    return abs(flow.phases.v_pu - theirs)[known].max()
