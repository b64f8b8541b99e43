"""The records that the unbalanced power flow works on, and how a case is put into them."""

from cmath import rect
from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache
from math import inf, radians, sqrt
from typing import NamedTuple

import numpy as np

from selfheal.grid import NONE, Generator, Topology
from selfheal.grid.admittances import (
    Matrix,
    Primitive,
    line_primitive,
    symmetric,
    transformer_primitive,
)
from selfheal.grid.components import Connected
from selfheal.grid.phase_components import PhaseLine, PhaseLoad, PhaseShunt, PhaseSource, Winding
from selfheal.grid.phases import Phases, mask_of, nodes_of, parts_by_branch
from selfheal.powerflow.backends.unbalanced.detail import ANY_VOLTAGE, detailed
from selfheal.powerflow.backends.unbalanced.factors import Index, elimination_order, factors_of
from selfheal.powerflow.jit import Array, record
from selfheal.powerflow.network import set_outputs
from selfheal.powerflow.results import Conditions, LoadModel

POWER, ZIP, EXPONENTIAL, IMPEDANCE = range(4)  # how a unit's power follows its voltage
_Z, _I, _P = (1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0)
# By OpenDSS's model: the ZIP shares of P and Q within the band, and those that count beyond it.
SHARES = {
    1: (_P, _P, _P, _P),
    2: (_Z, _Z, _Z, _Z),
    3: (_P, _Z, _P, _P),
    4: (_P, _P, _P, _P),
    5: (_I, _I, _I, _I),
    6: (_P, _P, _P, _Z),
    7: (_P, _Z, _P, _Z),
}

# A line, a transformer, a source, or the place of a fault at a bus. Its matrix lies row by row.
ELEMENT = record(
    first_value=Index,
    first_node=Index,  # in `element_nodes`
    size=Index,
    branch=np.int32,
    is_stale=bool,
)
UNIT = record(
    node=Index,
    return_node=Index,
    bus=Index,
    needs=np.uint8,  # the phases that its load or DER must have
    kind=np.uint8,
    sequence=np.int8,  # its phase, in a DER that feeds the positive sequence only; else NONE
    is_load=bool,
    pv_bus=np.int32,  # its row among the DER that hold a voltage, or NONE
    per_v2=float,  # 1 / its rated voltage squared
    min_pu2=float,
    max_pu2=float,
)
# The rest, which a constant power within its band never reads. P is real, and Q imaginary.
CURVE = record(
    **dict.fromkeys(("z", "i", "p", "exponent"), complex),
    **dict.fromkeys(("i_low", "i_min", "y_high"), complex),  # current or admittance there, in pu
    share=complex,  # of its nominal admittance, that is in Y
    low_pu=float,
    cutoff_pu=float,
    weight=float,  # of its residual
    bank=np.int32,  # of a controlled capacitor, or NONE
    step=np.int32,
)
PV_BUS = record(first_unit=int, last_unit=int, v_set=float, q_min=float, q_max=float)  # V and var


class PhaseElement(NamedTuple):
    """What the kernels do not need of an element."""

    buses: tuple[int, ...]  # by end
    primitive: Primitive
    row: PhaseLine | list[Winding] | None = None


class UnitDemand(NamedTuple):
    """The units under given conditions."""

    units: Array
    curves: Array
    power: Array  # drawn at the rated voltage, in VA
    pv_buses: Array


class PhaseTables:
    """One topology as the kernels read it. The last node is ground."""

    def __init__(self, topology: Topology) -> None:
        self.topology, self.phases = topology, topology.derived(Phases)
        self.case = case = detailed(topology)
        self.parts = parts_by_branch(case)
        self.base_v = np.array([bus.kv for bus in case.buses]) * 1000 / sqrt(3)
        self.elements: list[PhaseElement] = []
        self.of_branch = [self._add_branch(i) for i in range(len(case.branches))]
        self.branch_elements = len(self.elements)
        self._source_currents = {row.bus: self._add_source(row) for row in case.phase_sources}
        self.rows: list[PhaseLoad | Generator | PhaseShunt] = [
            *case.phase_loads,
            *case.generators,
            *case.phase_shunts,
        ]
        self._number_nodes()
        self.first_bus_element = len(self.elements)
        for bus, mask in enumerate(self.phases.of_bus):
            self.elements.append(PhaseElement((bus,), _blank(mask)))
        self._lay_out_elements()
        self._lay_out_units()
        self.factors = factors_of(self.ground, self._core, *self._terms())
        self.demand = lru_cache(min(256, topology.cache_size))(self._demand)
        self._models = lru_cache(2)(self._unit_models)

    def node(self, bus: str, number: int) -> int:
        return self._nodes.get((self.topology.bus_index[bus], number), self.ground)

    def emf(self, source: PhaseSource) -> Array:
        """The voltages behind its impedance, by node."""
        i, size = self.topology.bus_index[source.bus], len(source.nodes)
        bus, shifts_deg = self.case.buses[i], source.shift_deg or range(0, -120 * size, -120)
        pairs = zip(source.v_ratio or [1] * size, shifts_deg, strict=True)
        emf = np.array([rect(ratio, radians(bus.source_deg + deg)) for ratio, deg in pairs])
        return emf * (bus.source_pu or 0) * self.base_v[i]

    def pv_bus_of(self, row: int) -> int | None:
        pv_bus = int(self._units["pv_bus"][self.first_unit[row]])
        return None if pv_bus == NONE else pv_bus

    def _add_branch(self, branch: int) -> range:
        row, ends = self.case.branches[branch], self.topology.ends[branch]
        parts, first = self.parts[row.name], len(self.elements)
        self.elements += [PhaseElement(ends, line_primitive(line), line) for line in parts.lines]
        for windings in parts.transformers.values():
            self.elements.append(PhaseElement(ends, _transformer(windings, row.from_bus), windings))
        return range(first, len(self.elements))

    def _add_source(self, source: PhaseSource) -> tuple[int, Array]:
        """Returns its element, and the currents of its Norton equivalent."""
        y = np.linalg.inv(symmetric(source.r_ohm, source.x_ohm, len(source.nodes)))
        primitive = Primitive(tuple((0, n) for n in source.nodes), ((y + y.T) / 2).astype(complex))
        self.elements.append(PhaseElement((self.topology.bus_index[source.bus],), primitive))
        return len(self.elements) - 1, y @ self.emf(source)

    def _number_nodes(self) -> None:
        topology, case, index = self.topology, self.case, self.topology.bus_index
        at_bus = [set(nodes_of(mask)) for mask in self.phases.of_bus]
        for element in self.elements:
            for end, node in element.primitive.conductors:
                at_bus[element.buses[end]].add(node)
        for row in self.rows:
            at_bus[index[row.bus]].update(row.nodes, row.return_nodes)
        # The controls read voltages during the iteration, so their buses are in the core too.
        injected = {index[row.bus] for row in self.rows} | topology.source_switch.keys()
        regulated = {row.transformer for row in case.regulator_controls}
        measured = {row.branch for row in case.phase_windings if row.transformer in regulated}
        for name in filter(
            None, measured.union(row.branch or "" for row in case.capacitor_controls)
        ):
            injected.update(topology.ends[topology.branch_index[name]])
        injected.update(index[row.remote_bus] for row in case.regulator_controls if row.remote_bus)
        injected.update(index[row.bus] for row in case.capacitor_controls)
        order, outside = elimination_order(len(at_bus), topology.ends, injected)
        nodes = [(bus, node) for bus in order for node in sorted(at_bus[bus] - {0})]
        self._nodes = {each: i for i, each in enumerate(nodes)}
        self._core = sum(len(at_bus[bus] - {0}) for bus in order[:outside])
        self.ground = len(nodes)
        self.phase_nodes = np.array(
            [
                [self._nodes.get((bus, n), self.ground) for n in (1, 2, 3)]
                for bus in range(len(order))
            ],
            Index,
        )

    def _lay_out_elements(self) -> None:
        sizes = np.array([len(each.primitive.conductors) for each in self.elements])
        self.records = records = np.zeros(len(sizes), ELEMENT)
        records["size"], records["is_stale"], records["branch"] = sizes, True, NONE
        records["first_node"] = sizes.cumsum() - sizes
        records["first_value"] = (sizes**2).cumsum() - sizes**2
        counts = [len(each) for each in self.of_branch]
        records["branch"][: self.branch_elements] = np.repeat(np.arange(len(counts)), counts)
        conductors = [(e, end, n) for e in self.elements for end, n in e.primitive.conductors]
        nodes = [self._nodes.get((e.buses[end], n), self.ground) for e, end, n in conductors]
        self.element_nodes = np.array(nodes, Index)
        # 4 * the end, and the phase; 3 for any other conductor.
        self.slots = np.array([4 * end + min(n - 1, 3) for _, end, n in conductors], np.uint8)
        self.values = np.concatenate([each.primitive.y.ravel() for each in self.elements])
        self.source_current = np.zeros(len(nodes), complex)  # by conductor
        self.of_source = {}
        for name, (element, currents) in self._source_currents.items():
            first = records["first_node"][element]
            self.source_current[first : first + len(currents)] = currents
            self.of_source[self.topology.bus_index[name]] = element

    def _lay_out_units(self) -> None:
        self.counts = np.array([len(row.nodes) for row in self.rows], np.int64)
        self.first_unit = self.counts.cumsum() - self.counts
        self._units = units = np.zeros(self.counts.sum(), UNIT)
        pairs = [
            [self.node(row.bus, node) for node in unit] for row in self.rows for unit in row.units
        ]
        units["node"], units["return_node"] = np.array(pairs, Index).reshape(-1, 2).T
        self.row_bus = np.array([self.topology.bus_index[row.bus] for row in self.rows], np.int64)
        units["bus"] = self.row_bus.repeat(self.counts)
        units["needs"] = np.repeat([self._needs(row) for row in self.rows], self.counts)
        units["per_v2"] = np.repeat([1e-6 / (r.unit_kv or 1) ** 2 for r in self.rows], self.counts)
        units["is_load"] = np.repeat([isinstance(r, PhaseLoad) for r in self.rows], self.counts)
        units["sequence"] = units["pv_bus"] = NONE
        self._load_va = np.array([complex(r.p_kw, r.q_kvar) for r in self.case.phase_loads]) * 1000
        # The DER at one bus that hold its voltage act as one, whose first has all their Q.
        self._pv_rows: dict[str, int] = {}
        self.banks = list(dict.fromkeys(row.capacitor for row in self.case.capacitor_controls))
        for i, row in enumerate(self.rows):
            own = slice(self.first_unit[i], self.first_unit[i] + self.counts[i])
            if isinstance(row, Generator) and row.positive_sequence and len(row.nodes) == 3:
                units["sequence"][own] = range(3)
            if isinstance(row, Generator) and row.v_set_pu and row.bus not in self._pv_rows:
                units["pv_bus"][own] = len(self._pv_rows)
                self._pv_rows[row.bus] = i

    def _needs(self, row: Connected) -> int:
        """A shunt stays connected, whatever is live. Nothing needs a phase that is never live."""
        if not isinstance(row, PhaseLoad | Generator):
            return 0
        wanted = mask_of((*row.nodes, *row.return_nodes))
        return wanted & self.phases.of_bus[self.topology.bus_index[row.bus]] or wanted

    def _terms(self) -> tuple[Array, Array, Array]:
        """The row and column of each term of Y's lower triangle, and its place in the values.

        After the elements' values, each unit has two: y and -y.
        """
        terms = []
        for size in np.unique(self.records["size"]).tolist():
            alike = self.records[self.records["size"] == size]
            i, j = np.indices((size, size)).reshape(2, -1)
            nodes = self.element_nodes[alike["first_node"][:, None] + np.arange(size)]
            places = alike["first_value"][:, None] + np.arange(size * size)
            terms.append([each.ravel() for each in (nodes[:, i], nodes[:, j], places)])
        a, b = self._units["node"], self._units["return_node"]
        own = len(self.values) + 2 * np.arange(len(a))
        terms += [[a, a, own], [b, b, own], [a, b, own + 1], [b, a, own + 1]]
        rows, columns, places = (
            np.concatenate(each).astype(np.int64) for each in zip(*terms, strict=True)
        )
        kept = (columns <= rows) & (rows < self.ground)
        return rows[kept], columns[kept], places[kept]

    def _unit_models(self, loads: LoadModel) -> tuple[Array, Array]:
        units, curves = self._units.copy(), np.zeros(len(self._units), CURVE)
        models = np.array([_model_of(row, loads) for row in self.rows], complex).reshape(-1, 12)
        kind, low, least, most, cutoff, *shares = models.repeat(self.counts, axis=0).T
        units["kind"], units["min_pu2"], units["max_pu2"] = kind.real, least.real**2, most.real**2
        curves["low_pu"], curves["cutoff_pu"] = low.real, cutoff.real
        for name, column in zip(CURVE.names or (), shares, strict=False):
            curves[name] = column
        curves["share"] = curves["z"] + curves["i"] / 2 + curves["exponent"] / 2
        curves["weight"], curves["bank"] = 1, NONE
        steps: dict[str, int] = defaultdict(int)
        for i, row in enumerate(self.rows):
            own = slice(self.first_unit[i], self.first_unit[i] + self.counts[i])
            if isinstance(row, PhaseShunt):
                if row.name in self.banks:
                    curves["bank"][own] = self.banks.index(row.name)
                    curves["step"][own] = steps[row.name]
                    steps[row.name] += 1
            elif self._holds_a_neutral(row, self.row_bus[i]):
                curves["share"][own], curves["weight"][own] = 1 + 1j, 30
        return units, curves

    def _holds_a_neutral(self, row: Connected, bus: int) -> bool:
        """Whether little but such units may fix a voltage. Y then needs their whole admittance."""
        nodes = row.wired_nodes
        return max(nodes) > 3 or (0 in nodes and self.phases.ungrounded[bus])

    def _demand(self, conditions: Conditions) -> UnitDemand:
        index, loads = self.topology.bus_index, len(self._load_va)
        factor = np.full(len(index), conditions.load_scale)
        for name, cold in conditions.cold_load:
            factor[index[name]] *= cold
        power = np.zeros(len(self.rows), complex)
        power[:loads] = self._load_va * factor[self.row_bus[:loads]]
        pv_buses, ramping = np.zeros(len(self._pv_rows), PV_BUS), dict(conditions.ramping)
        for k, i in enumerate(self._pv_rows.values()):
            row = self.rows[i]
            assert isinstance(row, Generator)
            base_v = self.base_v[self.row_bus[i]] * (sqrt(3) if row.is_between_phases else 1)
            first = self.first_unit[i]
            pv_buses[k] = first, first + self.counts[i], (row.v_set_pu or 0) * base_v, 0, 0
        set_kw = set_outputs(self.topology, conditions)
        for i, row in enumerate(self.rows[loads:], loads):
            if isinstance(row, PhaseShunt):
                power[i] = complex(row.kw, row.kvar) * 1000 * (row.on or row.name in self.banks)
            elif not isinstance(row, Generator) or row.bus in conditions.offline:
                continue
            elif (p_kw := set_kw.get(i - loads)) is not None:
                power[i] = -1000 * complex(p_kw, row.q_at_kvar(p_kw))
            else:
                scale = conditions.generation_scale * ramping.get(row.bus, 1)
                low, high = row.q_range_kvar(scale)
                power[i] = -1000 * complex(row.p_kw * scale, 0 if row.v_set_pu else high)
                if row.v_set_pu:
                    limits = pv_buses[list(self._pv_rows).index(row.bus)]
                    limits["q_min"] += 1000 * low
                    limits["q_max"] += 1000 * high
        by_unit = (power / self.counts).repeat(self.counts)
        return UnitDemand(*self._models(conditions.loads), by_unit, pv_buses)


def _model_of(row: PhaseLoad | Generator | PhaseShunt, loads: LoadModel) -> Sequence[complex]:
    """The kind, the low, least, most and cut-off voltages, and the first seven of CURVE."""
    if isinstance(row, PhaseShunt):
        return _model(2, (), 0, 0, inf)
    if isinstance(row, Generator):
        least, most = row.model_min_pu or 0, row.model_max_pu or inf
        if row.model_number == "7":  # its current stops rising below the band
            *model, _, i_min, y_high = _model(1, (), 0, least, inf)
            return *model, i_min, i_min, y_high
        if row.model_number == "2" and row.positive_sequence:  # which Y alone cannot hold
            return _model(8, (*_Z, *_Z, 0), 0, least, most)
        return _model({"2": 2, "4": 6, "5": 7}.get(row.model_number or "", 1), (), 0, least, most)
    if loads == "constant-power":
        return _model(1, (), *ANY_VOLTAGE.values())
    low = 0 if row.model_number in (6, 7) else row.model_low_pu
    return _model(row.model_number, row.coefficients, low, row.model_min_pu, row.model_max_pu)


@lru_cache(1024)
def _model(
    number: int, coefficients: tuple[float, ...], low: float, least: float, most: float
) -> tuple[complex, ...]:
    shares = SHARES.get(number) or (coefficients[:3], coefficients[3:6]) * 2
    within, (z, i, p) = ([*map(complex, *shares[k : k + 2])] for k in (0, 2))
    kind = {1: POWER, 2: IMPEDANCE, 4: EXPONENTIAL}.get(number, ZIP)
    least = max(least, low, 1e-6)
    return (
        *(kind, low, least, most, coefficients[6] if number == 8 else 0),
        *within,
        complex(*coefficients) if number == 4 else 0,
        *((z + i + p) * low, z * least + i + p / least, z + i / most + p / most**2),
    )


@lru_cache(8)
def _blank(mask: int) -> Primitive:
    conductors = tuple((0, node) for node in nodes_of(mask))
    y: Matrix = np.zeros((len(conductors), len(conductors)), complex)
    return Primitive(conductors, y)


def _transformer(windings: list[Winding], from_bus: str) -> Primitive:
    """A feeder's thousands of service transformers are of a few kinds."""
    names = ("transformer", "branch", "bus")
    kinds = tuple(
        (each.bus == from_bus, *(item for item in vars(each).items() if item[0] not in names))
        for each in windings
    )
    return _transformer_of_kind(kinds)


@lru_cache(1024)
def _transformer_of_kind(kinds: tuple[tuple[object, ...], ...]) -> Primitive:
    windings = [
        Winding.model_construct(bus=str(is_from), **dict(items))  # type: ignore[arg-type]
        for is_from, *items in kinds
    ]
    return transformer_primitive(windings, "True")
