"""A case in per unit, as arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from math import sqrt

import numpy as np
from numpy.typing import NDArray

from selfheal.grid import Branch, Topology
from selfheal.grid.units import Units
from selfheal.powerflow.results import Conditions, Floats

BASE_KVA = 1000.0
CONSTANT_POWER = (0.0, 0.0, 1.0)

Complexes = NDArray[np.complex128]


@dataclass(frozen=True, eq=False)
class Injections:
    """Loads and generators under given conditions, by bus. Generators at one bus are summed."""

    load_p: Floats  # coefficients of V², V and 1
    load_q: Floats
    generator_p: Floats
    q_min: Floats  # equal to q_max where nothing regulates
    q_max: Floats
    v_set: Floats  # zero where nothing regulates


class Network:
    """The part that no switching or condition changes, on a base of 1 MVA and each bus's kV."""

    def __init__(self, topology: Topology) -> None:
        self.topology, buses, branches = topology, topology.case.buses, topology.case.branches
        classes = {row.name: row for row in topology.case.load_classes}
        shares = [classes.get(bus.load_class or "") for bus in buses]
        # By bus. The source's voltage is zero where there is none; a shunt is an admittance.
        self.source_v = np.array([_phasor(bus.source_pu or 0, bus.source_deg) for bus in buses])
        self.bus_shunt = np.array([complex(b.shunt_kw, -b.shunt_kvar) for b in buses]) / BASE_KVA
        self.load = np.array([complex(bus.p_kw, bus.q_kvar) for bus in buses]) / BASE_KVA
        self.zip_p = np.array(
            [(c.p_z, c.p_i, c.p_p) if c else CONSTANT_POWER for c in shares], float
        )
        self.zip_q = np.array(
            [(c.q_z, c.q_i, c.q_p) if c else CONSTANT_POWER for c in shares], float
        )
        self.weighted_pct: Floats = np.array(topology.demand.weighted_pct)
        # By branch: an ideal transformer `tap`:1 at the from end, then a pi section.
        self.ends = np.array(topology.ends, dtype=np.int64).reshape(-1, 2)
        from_kv, kv = np.array([bus.kv for bus in buses])[self.ends].T
        base_ohm = kv**2 * 1000 / BASE_KVA
        ohm = np.array([complex(b.r_ohm, b.x_ohm) for b in branches], complex)
        microsiemens = np.array([complex(b.g_us, b.b_us) for b in branches], complex)
        self.impedance: Complexes = ohm / base_ohm
        self.half_shunt: Complexes = microsiemens * base_ohm / 2e6
        self.tap = np.array([_phasor(b.ratio or 1, b.shift_deg) for b in branches], complex)
        self.base_a: Floats = BASE_KVA / (sqrt(3) * kv)
        ratings = _end_ratings(branches, np.abs(self.tap) * from_kv / kv)
        self.max_a: Floats = ratings.min(axis=1)  # of the weaker end
        # By branch and end: a current counts in full at the weaker end, and pro rata at the other.
        weaker = self.max_a[:, None]
        self.end_weight: Floats = np.divide(
            weaker, ratings, out=np.ones_like(ratings), where=ratings > weaker
        )
        self.injections = lru_cache(min(256, topology.cache_size))(self.injections_at)

    def injections_at(self, conditions: Conditions, buses: Sequence[str] = ()) -> Injections:
        """Those of all buses, or a row for each of `buses`. `injections` remembers the first."""
        place = self.topology.bus_index
        rows: slice | list[int] = slice(None)
        if buses:
            rows, place = [place[name] for name in buses], {b: i for i, b in enumerate(buses)}
            conditions = conditions.at(place)
        load = self.load[rows] * conditions.load_scale
        for name, factor in conditions.cold_load:
            load[place[name]] *= factor
        by_class = conditions.loads == "zip"
        generator_p, q_min, q_max, v_set = np.zeros((4, len(load)))
        ramping = dict(conditions.ramping)
        set_kw = set_outputs(self.topology, conditions)
        for row, generator in enumerate(self.topology.case.generators):
            if generator.bus in place and generator.bus not in conditions.offline:
                bus = place[generator.bus]
                scale = conditions.generation_scale * ramping.get(generator.bus, 1)
                p_kw, (low, high) = generator.p_kw * scale, generator.q_range_kvar(scale)
                if row in set_kw:
                    p_kw = set_kw[row]
                    low = high = generator.q_at_kvar(p_kw)
                generator_p[bus] += p_kw / BASE_KVA
                q_min[bus] += low / BASE_KVA
                q_max[bus] += high / BASE_KVA
                if low < high:
                    v_set[bus] = generator.v_set_pu
        return Injections(
            load_p=load.real[:, None]
            * (self.zip_p[rows] if by_class else np.array(CONSTANT_POWER)),
            load_q=load.imag[:, None]
            * (self.zip_q[rows] if by_class else np.array(CONSTANT_POWER)),
            generator_p=generator_p,
            q_min=q_min,
            q_max=q_max,
            v_set=v_set,
        )


def set_outputs(topology: Topology, conditions: Conditions) -> dict[int, float]:
    """`conditions.output` by the row of each generator."""
    if not (set_kw := dict(conditions.output)):
        return {}
    names = enumerate(topology.derived(Units).names)
    return {row: set_kw[name] for row, name in names if name in set_kw}


def _end_ratings(branches: Sequence[Branch], turns: Floats) -> Floats:
    """By branch and end (from, to): the rating in amperes, referred to the to_bus's side."""
    at_to = np.array([branch.max_a or np.inf for branch in branches], float)
    at_from = np.array([branch.max_from_a or np.nan for branch in branches], float) * turns
    return np.column_stack((np.where(np.isnan(at_from), at_to, at_from), at_to))


def _phasor(magnitude: float, degrees: float) -> complex:
    return complex(magnitude * np.exp(1j * np.radians(degrees))) if degrees else complex(magnitude)
