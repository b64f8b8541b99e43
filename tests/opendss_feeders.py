"""Small random feeders as OpenDSS text, with every kind of equipment that we read."""

from math import sqrt
from random import Random
from typing import NamedTuple

CATALOGUE = """
new wiredata.phase gmr=0.0244 diam=0.721 rac=0.306 runits=mi gmrunits=ft radunits=in normamps=530
new wiredata.neutral gmr=0.00814 diam=0.563 rac=0.592 runits=mi gmrunits=ft radunits=in
"""
TRANSFORMERS = ["three-phase", "open-delta", "centre-tap", "three-buses", "auto", "four-wire"]


class Bus(NamedTuple):
    name: str
    kv: float  # between phases
    phases: tuple[int, ...] = (1, 2, 3)
    neutral: int | None = 0  # the node that a wye returns to; None in a three-wire system
    is_split: bool = False  # its two phases are opposite

    def at(self, *nodes):
        return ".".join(map(str, (self.name, *nodes)))


class RandomFeeder:
    """`text` is a radial feeder, whose `ties` are open and whose `switches` are closed."""

    def __init__(self, seed, size=10):
        self.rng = rng = Random(seed)
        self.switches, self.ties, self._lines = [], [], []
        self._add(f"set defaultbasefrequency={rng.choice([60, 60, 50])}")
        self.buses = [self._source("circuit.random", "head")]
        self._add(CATALOGUE)
        self._geometries()
        if rng.random() < 0.4:
            self.buses.append(self._other_source())
        for _ in range(size):
            self._grow(rng.choice(self.buses))
        self._add_ties()
        for bus in self.buses:
            for add, chance in ((self._load, 0.9), (self._shunt, 0.3), (self._der, 0.3)):
                if rng.random() < chance:
                    add(bus)
        self._add(f"set voltagebases={sorted({bus.kv for bus in self.buses})}\ncalcvoltagebases")
        self._add(f"set loadmult={self._pick(1, 1, 0.6, 1.3)} genmult={self._pick(1, 1, 0.7)}")
        self.text = "\n".join(self._lines) + "\n"

    def _add(self, line):
        self._lines.append(line)

    def _new(self, kind, settings):
        self._add(f"new {kind}.{(name := f'e{len(self._lines)}')} {settings}")
        return name

    def _pick(self, *choices):
        return self.rng.choice(choices)

    def _about(self, value, spread=0.5):
        return float(f"{value * self.rng.uniform(1 - spread, 1 + spread):.4g}")

    def _bus(self, *args, **kwargs):
        self.buses.append(bus := Bus(f"b{len(self.buses)}", *args, **kwargs))
        return bus

    def _source(self, element, name):
        strength = self._pick("mvasc3=200 mvasc1=180", "r1=0.1 x1=0.6 r0=0.3 x0=1.5", "")
        self._add(f"new {element} bus1={name} basekv=12.47 pu={self._about(1.02, 0.02)} {strength}")
        self._add(f"~ angle={self._pick(0, 0, 2)}")
        return Bus(name, 12.47)

    def _other_source(self):
        if self.rng.random() < 0.5:
            return self._source("vsource.other", "other")
        phases = self._pick((1,), (1, 2, 3))
        for k in phases:
            emf = f"basekv=7.2 pu={self._about(1.02, 0.02)} angle={-120 * (k - 1)}"
            self._new("vsource", f"phases=1 bus1=other.{k} {emf} r1=0.2 x1=0.8 r0=0.2 x0=0.8")
        return Bus("other", 12.47, phases)

    def _geometries(self):
        for count in (1, 2, 3):
            self._add(f"new linegeometry.g{count} nconds={count + 1} nphases={count}")
            for k in range(count):
                self._add(f"~ cond={k + 1} wire=phase x={self._about(3, 0.2) * k} h=29 units=ft")
            self._add(f"~ cond={count + 1} wire=neutral x=4 h=25 units=ft reduce=yes")

    def _grow(self, near):
        is_primary = near.kv > 10 and len(near.phases) == 3
        if is_primary and self.rng.random() < 0.45:
            kind = self.rng.choice(TRANSFORMERS)
            return getattr(self, f"_{kind.replace('-', '_')}")(near)
        phases = near.phases
        if near.neutral == 0 and not near.is_split and self.rng.random() < 0.3:
            phases = tuple(self.rng.sample(phases, self.rng.randint(1, len(phases))))
        far = self._bus(near.kv, phases, near.neutral, near.is_split)
        nodes = (*phases, 4) if near.neutral else phases
        a, b = self.rng.sample([near, far], 2)
        ends = f"phases={len(nodes)} bus1={a.at(*nodes)} bus2={b.at(*nodes)}"
        kind = self._pick("line", "line", "line", "switch", "switch", "reactor", "capacitor")
        ohm = near.kv**2 / 500 if near.kv > 1 else 0.01
        if kind == "switch":
            self.switches.append(self._new("line", f"{ends} switch=yes"))
        elif kind == "reactor":
            self._new("reactor", f"{ends} r={ohm / 10:.4g} x={self._about(ohm)}")
        elif kind == "capacitor":
            self._new("capacitor", f"{ends} cuf={self._about(5000 / ohm)}")
        else:
            self._line(ends, len(nodes), ohm)
        return None

    def _line(self, ends, count, ohm):
        if ohm > 0.1 and count < 4 and self.rng.random() < 0.4:
            return self._new("line", f"{ends} geometry=g{count} length={self._about(2)} units=kft")
        matrices = (
            f"{name}matrix=[{self._triangle(count, own, mutual)}]"
            for name, own, mutual in (("r", ohm, ohm / 4), ("x", 2 * ohm, ohm / 2), ("c", 12, -2))
        )
        return self._new("line", f"{ends} {' '.join(matrices)} length={self._about(1)}")

    def _triangle(self, count, own, mutual):
        rows = ([self._about(mutual, 0.2) for _ in range(i)] for i in range(count))
        return " | ".join(" ".join(map(str, (*row, self._about(own, 0.1)))) for row in rows)

    def _transformer(self, phases, kva, windings, more="", kind="transformer"):
        self._new(kind, f"phases={phases} windings={len(windings)} xhl={self._about(4)} {more}")
        self._add(f"~ %noloadloss={self._pick(0, 0.3)} %imag={self._pick(0, 1.1)}")
        for k, winding in enumerate(windings, 1):
            tap = self._pick(1, 1, 0.975, 1.025)
            self._add(f"~ wdg={k} {winding} kva={kva} %r={self._about(0.5)} tap={tap}")

    def _side(self, bus):
        return f"bus={bus.name} kv={bus.kv} conn={'delta' if bus.neutral is None else 'wye'}"

    def _three_phase(self, near):
        near = near._replace(neutral=self._pick(near.neutral, None))
        far = self._bus(self._pick(0.48, 4.16, 34.5), neutral=self._pick(0, None))
        sides = self.rng.sample([self._side(near), self._side(far)], 2)
        self._transformer(3, 2000, sides, f"leadlag={self._pick('lead', 'lag')}")

    def _three_buses(self, near):
        others = [self._bus(kv, neutral=self._pick(0, None)) for kv in (4.16, 0.48)]
        near = near._replace(neutral=self._pick(near.neutral, None))
        more = f"xht={self._about(5, 0.2)} xlt={self._about(4, 0.2)}"
        self._transformer(3, 3000, [self._side(bus) for bus in (near, *others)], more)

    def _four_wire(self, near):
        far = self._bus(0.4, neutral=4)
        earthed = f"rneut={self._pick(0, 0.5, 5)} xneut={self._pick(0, 1)}"
        side = f"bus={far.at(1, 2, 3, 4)} kv=0.4 {earthed}"
        self._transformer(3, 500, [self._side(near._replace(neutral=None)), side])

    def _open_delta(self, near):
        far = self._bus(4.16, neutral=None)
        for a, b in ((1, 2), (2, 3)):
            primary = f"bus={near.at(a, b)} kv={near.kv}"
            if near.neutral == 0:
                primary = f"bus={near.at(a, 0)} kv={near.kv / sqrt(3):.5g}"
            self._transformer(1, 1000, [primary, f"bus={far.at(a, b)} kv=4.16"])

    def _centre_tap(self, near):
        far = self._bus(0.208, (1, 2), is_split=True)
        a, b = self.rng.sample(near.phases, 2)
        primary = f"bus={near.at(a, b)} kv={near.kv}"
        if near.neutral == 0:
            primary = f"bus={near.at(a)} kv={near.kv / sqrt(3):.5g}"
        halves = [f"bus={far.at(*nodes)} kv=0.12" for nodes in ((1, 0), (0, 2))]
        self._transformer(1, 100, [primary, *halves], "xht=4 xlt=2.7")

    def _auto(self, near):
        if near.neutral == 0:
            high, low = sorted((near, self._bus(self._pick(4.16, 24.9))), key=lambda bus: -bus.kv)
            self._new("autotrans", f"phases=3 windings=2 xhx={self._about(3)}")
            self._add(f"~ %noloadloss={self._pick(0, 0.3)} %imag={self._pick(0, 1.1)}")
            for k, (bus, conn) in enumerate(((high, "series"), (low, "wye")), 1):
                self._add(f"~ wdg={k} bus={bus.name} conn={conn} kv={bus.kv} kva=5000 %r=0.3")
                self._add(f"~ tap={self._pick(1, 1, 1.025)}")

    def _add_ties(self):
        alike = [bus for bus in self.buses if bus.kv == 12.47 and len(bus.phases) == 3]
        for _ in range(2 if len(alike) > 2 else 0):
            a, b = self.rng.sample(alike, 2)
            self._line(f"phases=3 bus1={a.name} bus2=tie{len(self.ties)}", 3, 0.5)
            ends = f"bus1=tie{len(self.ties)} bus2={b.name}"
            self.ties.append(self._new("line", f"{ends} switch=yes enabled=no"))

    def _connection(self, bus):
        """The settings, and a size in kW that suits the bus."""
        size = 8 if bus.is_split else 25 if bus.kv < 1 else 120
        count = self.rng.randint(1, len(bus.phases))
        if bus.is_split and count == 2:
            return f"phases=1 bus1={bus.at(1, 2)} kv=0.24", size
        if bus.neutral is None or (len(bus.phases) > 1 and self.rng.random() < 0.3):
            count = 3 if count == 3 else 1
            nodes = self.rng.sample(bus.phases, max(count, 2))
            kv = 0.24 if bus.is_split else bus.kv
            return f"phases={count} bus1={bus.at(*sorted(nodes))} conn=delta kv={kv}", size
        nodes = *sorted(self.rng.sample(bus.phases, count)), bus.neutral
        kv = bus.kv / (sqrt(3) if count == 1 else 1)
        return f"phases={count} bus1={bus.at(*nodes)} kv={kv:.5g}", size

    def _band(self):
        """The usual one, or one that any ordinary voltage is below, or above."""
        return self._pick("", "", "vminpu=1.12 vmaxpu=1.2", "vminpu=0.7 vmaxpu=0.85")

    def _load(self, bus):
        for _ in range(self.rng.randint(1, 2)):
            at, size = self._connection(bus)
            model = self.rng.randint(1, 8)
            more = {4: "cvrwatts=0.8 cvrvars=3", 8: "zipv=[0.3 0.3 0.4 1.2 -0.5 0.3 0.5]"}
            power = f"kw={self._about(size)} {self._pick('pf=0.9', 'pf=-0.97', 'kvar=3')}"
            status = self._pick("variable", "variable", "fixed", "exempt")
            settings = f"model={model} {more.get(model, '')} {self._band()} status={status}"
            self._new("load", f"{at} {power} {settings}")

    def _shunt(self, bus):
        at, size = self._connection(bus)
        if "conn=delta" not in at and (bus.neutral or bus.is_split):
            return
        if "phases=3" in at and self.rng.random() < 0.4:
            at = f"bus1={bus.name} bus2={bus.at(5, 5, 5)} kv={bus.kv}"  # ungrounded wye
        if self.rng.random() < 0.3:
            self._new("reactor", f"{at} kvar={self._about(size)}")
        else:
            steps = f"numsteps=3 kvar=[{size} {size / 2} {size}] states=[1 1 0]"
            self._new("capacitor", f"{at} {self._pick(f'kvar={size}', steps)}")

    def _der(self, bus):
        at, size = self._connection(bus)
        kw, kind = self._about(size), self._pick("generator", "generator", "pvsystem", "storage")
        band, pf = self._band(), self._pick(1, 0.95, -0.9)
        model = self._pick(1, 2, 4, 5, 7) if kind == "generator" else self._pick(1, 1, 2)
        # Two faults of the engine, which we do not copy.
        if "phases=1" in at and "delta" in at:  # as an impedance, it gives a third of its power
            band, model = "vminpu=0.5 vmaxpu=1.5", 1
        if model == 7 and "vminpu=1" in band:  # its reactive power changes sign
            pf = 1
        at += f" {band} pf={pf} model={model}"
        if "phases=3" in at:
            at += f" balanced={self._pick('yes', 'no', 'no')}"
        if kind == "generator":
            self._new(kind, f"{at} kw={kw}")
        elif kind == "pvsystem":
            sun = f"irradiance={self._pick(1, 0.6, 0.1)}"
            self._new(kind, f"{at} pmpp={kw} kva={self._about(kw, 0.2)} {sun}")
        else:
            state = f"state={self._pick('charging', 'discharging', 'idling')} %stored=50"
            rating = f"kwrated={kw} kva={1.2 * kw:.4g} kwhrated={4 * kw:.4g}"
            self._new(kind, f"{at} {rating} {state}")
