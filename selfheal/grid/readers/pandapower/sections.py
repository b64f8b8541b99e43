"""The pi section of a line, an impedance, a transformer, or each winding of a three-winding one."""

import cmath
import math
from typing import NamedTuple

from selfheal.grid.readers.draft import CaseDraft
from selfheal.grid.readers.pandapower import rows as pp
from selfheal.grid.readers.pandapower.options import Options

UNRATED_KA = 100  # converters write 100, 99999 and the like for "no limit"
REFERENCE_CELSIUS = 20  # of r_ohm_per_km
WINDINGS = ("hv", "mv", "lv")


class PiSection(NamedTuple):
    """Ohms and siemens on the side of the to-bus."""

    impedance: complex
    shunt: complex = 0
    rated_a: tuple[float, float] = (math.inf, math.inf)  # at each end, at that end's voltage
    length_km: float | None = None
    ratio: float | None = None
    shift_deg: float = 0


class TwoWinding(NamedTuple):
    """A transformer, or one arm of the star that stands for a three-winding one."""

    sn_mva: float
    vn_kv: tuple[float, float]  # at the from and to ends
    taps: tuple[complex, complex]  # what the tap changers multiply those by
    series_pu: complex
    core_mva: complex  # the admittance of the core, as G - jB at rated voltage
    shift_deg: float


def rated_a(ka: float | None) -> float:
    return 1000 * ka if ka and ka < UNRATED_KA else math.inf


def line_section(
    line: pp.LineRow, from_kv: float, to_kv: float, f_hz: float, options: Options, draft: CaseDraft
) -> PiSection:
    referred = (to_kv / from_kv) ** 2  # pandapower takes the ohms to be at the from-bus's voltage
    r_ohm_per_km = line.r_ohm_per_km
    if options.consider_line_temperature:
        if line.temperature_degree_celsius is None or line.alpha is None:
            cause = "temperature_degree_celsius or alpha is blank, so the resistance is at 20 °C"
            draft.warn(f"line[{line.index}]", cause)
        else:
            r_ohm_per_km *= 1 + line.alpha * (line.temperature_degree_celsius - REFERENCE_CELSIUS)
    per_km = complex(line.g_us_per_km * 1e-6, 2 * math.pi * f_hz * line.c_nf_per_km * 1e-9)
    max_a = rated_a(line.max_i_ka) * line.df * line.parallel if line.df else math.inf
    return PiSection(
        complex(r_ohm_per_km, line.x_ohm_per_km) * line.length_km / line.parallel * referred,
        per_km * line.length_km * line.parallel / referred,
        (max_a, max_a),
        line.length_km,
    )


def impedance_section(row: pp.ImpedanceRow, to_kv: float) -> PiSection:
    z_pu, y_pu = complex(row.rft_pu, row.xft_pu), complex(row.gf_pu, row.bf_pu)
    if (z_pu, y_pu) != (complex(row.rtf_pu, row.xtf_pu), complex(row.gt_pu, row.bt_pu)):
        raise ValueError("selfheal does not model an impedance that differs by direction")
    base_ohm = to_kv**2 / row.sn_mva
    return PiSection(z_pu * base_ohm, 2 * y_pu / base_ohm)


def trafo_section(
    trafo: pp.TrafoRow, hv_kv: float, lv_kv: float, step: pp.TapStepRow | None, options: Options
) -> PiSection:
    """`step` is the row of the tap's characteristic, if it has one."""
    taps = {"hv": 1 + 0j, "lv": 1 + 0j}
    for tap in ("tap", "tap2"):
        if (side := getattr(trafo, f"{tap}_side")) in ("hv", "lv"):
            taps[side] *= _tap_factor(trafo, tap, step)
    unit = TwoWinding(
        trafo.sn_mva * trafo.parallel,
        (trafo.vn_hv_kv, trafo.vn_lv_kv),
        (taps["hv"], taps["lv"]),
        _short_circuit_pu(trafo, step, "percent"),
        _core_mva(trafo, trafo.sn_mva) * trafo.parallel,
        trafo.shift_degree,
    )
    section = _two_winding_section(unit, hv_kv, lv_kv, options)
    at_hv, at_lv = section.rated_a
    return section._replace(rated_a=(at_hv * trafo.df, at_lv * trafo.df))


def star_sections(
    trafo: pp.Trafo3wRow, kv: dict[str, float], step: pp.TapStepRow | None, options: Options
) -> dict[str, PiSection]:
    """The section from the star point to each terminal, and to the "core" if that is there.

    vk_hv, vk_mv and vk_lv are measured between hv-mv, mv-lv and lv-hv, each on the lesser rating
    of its pair. On one base, a winding has half of its two pairs less half of the third.

    The star point has the hv bus's kV. No instrument can measure its voltage, so its turns are
    free: they are chosen to give the mv arm a ratio of 1, which keeps it near the mv bus in pu.
    """
    sn = {side: getattr(trafo, f"sn_{side}_mva") for side in WINDINGS}
    pairs = {
        side: _short_circuit_pu(trafo, step, f"{side}_percent") / min(sn[side], sn[other])
        for side, other in zip(WINDINGS, ("mv", "lv", "hv"), strict=True)
    }
    opposite = {"hv": "mv", "mv": "lv", "lv": "hv"}
    at_terminal, at_star = dict.fromkeys(WINDINGS, 1 + 0j), dict.fromkeys(WINDINGS, 1 + 0j)
    if trafo.tap_side in WINDINGS and not _lacks_star_angle(trafo):
        factor = _tap_factor(trafo, "tap", step)
        _require_turns(factor)
        if trafo.tap_at_star_point:
            at_star[trafo.tap_side] = 1 / factor
        else:
            at_terminal[trafo.tap_side] = factor
    star_vn_kv = trafo.vn_mv_kv * abs(at_terminal["mv"] / at_star["mv"]) * kv["hv"] / kv["mv"]
    sections = {}
    for side in WINDINGS:
        arm = TwoWinding(
            sn[side],
            (star_vn_kv, getattr(trafo, f"vn_{side}_kv")),
            (at_star[side], at_terminal[side]),
            (sum(pairs.values()) / 2 - pairs[opposite[side]]) * sn[side],
            _core_mva(trafo, sn[side]) if trafo.loss_side == side else 0,
            getattr(trafo, f"shift_{side}_degree", 0),
        )
        if not arm.series_pu:
            raise ValueError(f"the vk_percent of its pairs leave the {side} winding no impedance")
        section = _two_winding_section(arm, kv["hv"], kv[side], options)
        sections[side] = section._replace(rated_a=(math.inf, section.rated_a[1]))
    if options.trafo3w_losses == "star" and (core_mva := _core_mva(trafo, trafo.sn_hv_mva)):
        sections["core"] = _open_stub(core_mva / star_vn_kv**2)
    return sections


def _open_stub(admittance: complex) -> PiSection:
    """A section that leads nowhere and draws as a shunt would, but whose draw counts as loss.

    With h at each end and Z = ε / h between them, it draws h + h / (1 + ε), for any ε.
    """
    epsilon = 1e-4  # the share of the voltage that is lost along it
    half = admittance / (1 + 1 / (1 + epsilon))
    return PiSection(epsilon / half, 2 * half, ratio=1)


def _two_winding_section(
    unit: TwoWinding, from_kv: float, to_kv: float, options: Options
) -> PiSection:
    """pandapower's T model has the series impedance Z, and the core's admittance Y in its middle.

    With k = 1 + Z Y / 4, the pi that equals it has k Z in series and Y / k shunt.
    """
    _require_turns(*unit.taps)
    tapped_from_kv, tapped_to_kv = (
        vn * abs(t) for vn, t in zip(unit.vn_kv, unit.taps, strict=True)
    )
    series = unit.series_pu * tapped_to_kv**2 / unit.sn_mva
    core = unit.core_mva / tapped_to_kv**2
    star_to_delta = 1 + series * core / 4 if options.trafo_model == "t" else 1
    series *= star_to_delta
    if not unit.series_pu.real:  # windings without loss can leave a trace below 0
        series = complex(max(series.real, 0), series.imag)
    at_from, at_to = (1000 * unit.sn_mva / (math.sqrt(3) * vn_kv) for vn_kv in unit.vn_kv)
    vector_group_deg = unit.shift_deg if options.calculate_voltage_angles else 0
    return PiSection(
        series,
        core / star_to_delta,
        (at_from, at_to),
        ratio=tapped_from_kv / tapped_to_kv / (from_kv / to_kv),
        shift_deg=vector_group_deg + math.degrees(cmath.phase(unit.taps[0] / unit.taps[1])),
    )


def _short_circuit_pu(trafo: pp.TappedRow, step: pp.TapStepRow | None, suffix: str) -> complex:
    """(vkr + j √(vk² - vkr²)) / 100, from the tap's characteristic where that has them."""
    vk, vkr = (
        getattr(trafo if getattr(step, column, None) is None else step, column)
        for column in (f"vk_{suffix}", f"vkr_{suffix}")
    )
    if abs(vkr) > abs(vk):
        raise ValueError(f"vkr_{suffix} is above vk_{suffix}")
    return complex(vkr, math.copysign(math.sqrt(vk**2 - vkr**2), vk)) / 100


def _core_mva(trafo: pp.TappedRow, sn_mva: float) -> complex:
    """Its size is i0 / 100 of the rating, and its real part the iron loss."""
    iron_mw = trafo.pfe_kw / 1000
    return complex(iron_mw, -math.sqrt(max((trafo.i0_percent / 100 * sn_mva) ** 2 - iron_mw**2, 0)))


def _require_turns(*factors: complex) -> None:
    if min(map(abs, factors)) < 0.1:
        raise ValueError("the tap position leaves a winding with almost no turns")


def _tap_steps(trafo: pp.TappedRow, tap: str = "tap") -> float:
    position, neutral = getattr(trafo, f"{tap}_pos"), getattr(trafo, f"{tap}_neutral")
    return 0.0 if position is None or neutral is None else float(position - neutral)


def _tap_factor(trafo: pp.TappedRow, tap: str, step: pp.TapStepRow | None) -> complex:
    """What a tap changer multiplies its winding's voltage by."""
    if step and tap == "tap":
        return cmath.rect(step.voltage_ratio, math.radians(step.angle_deg))
    steps, kind = _tap_steps(trafo, tap), getattr(trafo, f"{tap}_changer_type")
    size = getattr(trafo, f"{tap}_step_percent") / 100
    angle = math.radians(getattr(trafo, f"{tap}_step_degree") or 0)
    if kind not in ("Ratio", "Symmetrical", "Ideal"):
        return 1
    if kind != "Ideal":
        return 1 + cmath.rect(steps * size, angle)
    if not angle and abs(steps * size) > 2:
        raise ValueError("the tap position is beyond any phase shift")
    return cmath.rect(1, steps * angle or 2 * math.asin(steps * size / 2))


def _lacks_star_angle(trafo: pp.Trafo3wRow) -> bool:
    """Then pandapower's step at the star point is NaN, which it takes as no step."""
    by_steps = trafo.tap_at_star_point and not trafo.tap_dependency_table
    return by_steps and trafo.tap_step_degree is None


def warn_of_transformer(
    trafo: pp.TappedRow, where: str, options: Options, draft: CaseDraft
) -> None:
    """Names what its section leaves out."""
    if _tap_steps(trafo) and trafo.tap_step_percent and not trafo.tap_dependency_table:
        no_effect = "tap_pos has no effect, as in pandapower: {} is blank"
        if not trafo.tap_changer_type:
            draft.warn(where, no_effect.format("tap_changer_type"))
        elif not trafo.tap_side:
            draft.warn(where, no_effect.format("tap_side"))
        elif isinstance(trafo, pp.Trafo3wRow) and _lacks_star_angle(trafo):
            draft.warn(where, no_effect.format("at the star point, tap_step_degree"))
    if trafo.tap_dependent_impedance:
        draft.warn(where, "tap_dependent_impedance is not modelled; vk_percent is used")
    has_core = trafo.pfe_kw or trafo.i0_percent
    if isinstance(trafo, pp.TrafoRow):
        shifted = bool(trafo.shift_degree)
        leakage = (trafo.leakage_resistance_ratio_hv, trafo.leakage_reactance_ratio_hv)
        if leakage != (0.5, 0.5) and has_core and options.trafo_model == "t":
            cause = "leakage_resistance_ratio_hv and leakage_reactance_ratio_hv are taken as 0.5"
            draft.warn(where, cause)
    elif isinstance(trafo, pp.Trafo3wRow):
        shifted = bool(trafo.shift_mv_degree or trafo.shift_lv_degree)
        if has_core and trafo.loss_side not in WINDINGS and options.trafo3w_losses != "star":
            draft.warn(
                where, "it has no core loss, as in pandapower: loss_side is not hv, mv or lv"
            )
    if shifted and not options.calculate_voltage_angles:
        draft.warn(
            where,
            "the phase shift is left out, as user_pf_options has calculate_voltage_angles off; "
            "so a parallel across it will look harmless",
        )
