"""The electrical models: pandapower's lines, impedances and transformers as pi sections."""

import cmath
import math
from dataclasses import dataclass

from selfheal.grid.readers.pandapower import elements as pp

SWITCH_RX = 2  # pandapower's default split of a switch's impedance
UNRATED_KA = 100  # converters write 100, 99999 and the like for "no limit"


@dataclass(frozen=True, slots=True)
class Section:
    """Ohms and siemens on the side of the to-bus."""

    impedance: complex
    shunt: complex = 0
    max_a: float | None = None
    length_km: float | None = None
    ratio: float | None = None
    shift_deg: float = 0

    def open_ended(self) -> complex:
        """The admittance at one end when nothing is at the other."""
        half = self.shunt / 2
        return half + half / (1 + half * self.impedance)


def line_section(line: pp.Line, from_kv: float, to_kv: float, f_hz: float) -> Section:
    referred = (to_kv / from_kv) ** 2  # pandapower takes the ohms to be at the from-bus's voltage
    per_km = complex(line.g_us_per_km * 1e-6, 2 * math.pi * f_hz * line.c_nf_per_km * 1e-9)
    rated = line.max_i_ka is not None and line.max_i_ka < UNRATED_KA
    return Section(
        complex(line.r_ohm_per_km, line.x_ohm_per_km) * line.length_km / line.parallel * referred,
        per_km * line.length_km * line.parallel / referred,
        ((line.max_i_ka or 0) * 1000 * line.df * line.parallel or None) if rated else None,
        line.length_km,
    )


def switch_section(switch: pp.Switch) -> Section:
    return Section(cmath.rect(switch.z_ohm, math.atan2(1, SWITCH_RX)), length_km=0)


def impedance_section(row: pp.Impedance, to_kv: float) -> Section:
    if (row.rft_pu, row.xft_pu, row.gf_pu, row.bf_pu) != (
        row.rtf_pu,
        row.xtf_pu,
        row.gt_pu,
        row.bt_pu,
    ):
        raise ValueError("selfheal does not model an impedance that differs by direction")
    base_ohm = to_kv**2 / row.sn_mva
    return Section(
        complex(row.rft_pu, row.xft_pu) * base_ohm, 2 * complex(row.gf_pu, row.bf_pu) / base_ohm
    )


def trafo_section(trafo: pp.Trafo, hv_kv: float, lv_kv: float, step: pp.TapStep | None) -> Section:
    """`step` is the row of its tap position, where it has a table of characteristics."""
    factors = {"hv": 1 + 0j, "lv": 1 + 0j}
    vk, vkr = trafo.vk_percent, trafo.vkr_percent
    for tap in ("tap", "tap2"):
        side = getattr(trafo, f"{tap}_side")
        if side in ("hv", "lv"):
            tabled = step if tap == "tap" else None
            factors[side] *= (
                cmath.rect(tabled.voltage_ratio, math.radians(tabled.angle_deg))
                if tabled
                else _tap_factor(trafo, tap)
            )
    if step is not None:
        vk = vk if step.vk_percent is None else step.vk_percent
        vkr = vkr if step.vkr_percent is None else step.vkr_percent
    if vkr > abs(vk):
        raise ValueError("vkr_percent is above vk_percent")
    if min(map(abs, factors.values())) < 0.1:
        raise ValueError("the tap position leaves a winding with almost no turns")
    tapped_lv_kv = trafo.vn_lv_kv * abs(factors["lv"])
    base_ohm = tapped_lv_kv**2 / (trafo.sn_mva * trafo.parallel)
    series = complex(vkr, math.copysign(math.sqrt(vk**2 - vkr**2), vk)) / 100 * base_ohm
    iron = trafo.pfe_kw / 1000 / trafo.sn_mva
    core = complex(iron, -math.sqrt(max((trafo.i0_percent / 100) ** 2 - iron**2, 0))) / base_ohm
    # pandapower puts the core in the middle of a T. This is the pi section that equals it.
    star_to_delta = 1 + series * core / 4
    series *= star_to_delta
    r_ohm = max(series.real, 0)  # windings without loss can leave a trace below 0
    return Section(
        complex(r_ohm, series.imag),
        core / star_to_delta,
        1000 * trafo.sn_mva * trafo.parallel * trafo.df / (math.sqrt(3) * trafo.vn_lv_kv),
        ratio=trafo.vn_hv_kv * abs(factors["hv"]) / tapped_lv_kv / (hv_kv / lv_kv),
        shift_deg=trafo.shift_degree + math.degrees(cmath.phase(factors["hv"] / factors["lv"])),
    )


def tap_steps(trafo: pp.Trafo, tap: str = "tap") -> float:
    position, neutral = getattr(trafo, f"{tap}_pos"), getattr(trafo, f"{tap}_neutral")
    return 0.0 if position is None or neutral is None else float(position - neutral)


def _tap_factor(trafo: pp.Trafo, tap: str) -> complex:
    """What a tap changer multiplies its winding's voltage by."""
    steps, kind = tap_steps(trafo, tap), getattr(trafo, f"{tap}_changer_type")
    size = getattr(trafo, f"{tap}_step_percent") / 100
    angle = math.radians(getattr(trafo, f"{tap}_step_degree"))
    if kind not in ("Ratio", "Symmetrical", "Ideal"):
        return 1
    if kind != "Ideal":
        return 1 + cmath.rect(steps * size, angle)
    if not angle and abs(steps * size) > 2:
        raise ValueError("the tap position is beyond any phase shift")
    return cmath.rect(1, steps * angle or 2 * math.asin(steps * size / 2))
