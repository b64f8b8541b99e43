"""Accounts for the tables and columns that are not read: each is refused, named or of no bearing.

What is read is listed by the row classes of rows.py. What is on no list is named.
"""

from collections.abc import Collection, Iterable
from typing import Any

from selfheal.errors import InputError, some
from selfheal.grid.readers.draft import UNLIMITED_MVAR, CaseDraft
from selfheal.grid.readers.pandapower.frames import RawFrame, RawNet, is_filled

# Leaving one of these out would change the flow.
REFUSED_TABLES = (
    *("svc", "ssc", "tcsc", "vsc", "vsc_stacked", "vsc_bipolar", "b2b_vsc", "bi_vsc"),
    *("dcline", "line_dc", "load_dc", "source_dc"),
)
NAMED_TABLES = {
    "controller": "controllers are not run: taps and set points stay as saved",
    "protection": "relays and fuses are not read: give their settings in protection.csv",
    "bus_dc": "selfheal does not model a DC network",
    "profiles": "time series are not read: a scenario takes a profile as a CSV file",
    "loadcases": "study cases are not applied: loads and generation are as saved",
}
_NO_BEARING_TABLES = (
    # Of the file as a whole; f_hz and the options are read apart.
    "name version format_version f_hz sn_mva converged OPF_converged parameters dtypes "
    "user_pf_options "
    # For other studies, or for people.
    "measurement poly_cost pwl_cost group substation output_writer "
    # Objects made from tables that are read, or that serve controllers and columns that are named.
    "characteristic q_capability_characteristic trafo_characteristic_spline "
    "shunt_characteristic_spline"
)

_FAULT_INFEED = "not used: fault currents come from the sources alone"
_SOURCE_LIMITS = "not enforced: a source supplies any power, so rate the branches that leave it"
NAMED_COLUMNS = {
    "ext_grid": dict.fromkeys(("max_p_mw", "min_p_mw", "max_q_mvar", "min_q_mvar"), _SOURCE_LIMITS),
    "gen": dict.fromkeys(("xdss_pu", "rdss_ohm"), _FAULT_INFEED),
    "sgen": dict.fromkeys(("k", "lrc_pu", "max_ik_ka"), _FAULT_INFEED),
    "motor": {"lrc_pu": _FAULT_INFEED},
}

_LABELS = (  # in any table; the second line is SimBench's
    "type std_type zone geo coords description subnet substation voltlvl phys_type profile"
)
_DISPATCH = "controllable min_p_mw max_p_mw min_q_mvar max_q_mvar"  # an optimal power flow's range
_TAP_RANGE = "tap_min tap_max autotap autotapside autotapsetp"  # taps stay where they are
_PHASE_RATINGS = "sn_mva sn_a_mva sn_b_mva sn_c_mva"
# Besides those: zero sequence, the details of IEC 60909, and inputs of options that are named.
_NO_BEARING_COLUMNS = {
    "line": "r0_ohm_per_km x0_ohm_per_km c0_nf_per_km g0_us_per_km endtemp_degree tdpf "
    "wind_speed_m_per_s wind_angle_degree conductor_outer_diameter_m solar_absorptivity emissivity "
    "air_temperature_degree_celsius reference_temperature_degree_celsius r_theta_kelvin_per_mw "
    "solar_radiation_w_per_sq_m mc_joule_per_m_k",
    "impedance": "rft0_pu xft0_pu rtf0_pu xtf0_pu gf0_pu bf0_pu gt0_pu bt0_pu",
    "trafo": f"{_TAP_RANGE} tap2_min tap2_max vector_group vk0_percent vkr0_percent mag0_percent "
    "mag0_rx si0_hv_partial xn_ohm rn_ohm oltc pt_percent power_station_unit",
    "trafo3w": f"{_TAP_RANGE} vector_group vk0_x vkr0_x vk0_hv_percent vk0_mv_percent "
    "vk0_lv_percent vkr0_hv_percent vkr0_mv_percent vkr0_lv_percent",
    "ext_grid": "controllable slack_weight s_sc_min_mva rx_min r0x0_max x0x_max r0x0_min x0x_min",
    "gen": "controllable slack_weight vn_kv cos_phi pg_percent power_station_trafo curve_style",
    "sgen": "controllable rx kappa current_source generator_type curve_style",
    "storage": "controllable min_q_mvar max_q_mvar",  # runpp holds its set point
    "load": f"{_DISPATCH} sn_mva",
    "motor": "vn_kv rx cos_phi_n efficiency_n_percent",
    "shunt": "max_step",
    "xward": "slack_weight",
    "asymmetric_load": _PHASE_RATINGS,
    "asymmetric_sgen": f"{_PHASE_RATINGS} current_source",
}


def table_has_no_bearing(table: str) -> bool:
    results_or_private = table.startswith(("res_", "_"))
    drawing_or_catalogue = table.endswith("geodata") or "std_types" in table
    return results_or_private or drawing_or_catalogue or table in _NO_BEARING_TABLES.split()


def is_listed(table: str, column: str) -> bool:
    """Whether a column is known to be named, or to have no bearing."""
    no_bearing = f"{_LABELS} {_NO_BEARING_COLUMNS.get(table, '')}".split()
    return column.lower() in no_bearing or column in NAMED_COLUMNS.get(table, ())


def report_tables(raw: RawNet, read: Collection[str], draft: CaseDraft) -> None:
    unknown = []
    for table in (*raw.tables, *raw.other_entries):
        if table in read or table_has_no_bearing(table):
            continue
        if table not in REFUSED_TABLES and table not in NAMED_TABLES:
            unknown += [table] if _has_data(raw, table) else []
        elif table in raw.other_entries:
            draft.warn(table, f"left out: {NAMED_TABLES.get(table, 'not a table')}", minor=True)
        else:
            _report_rows(table, raw.tables[table](), draft)
    if unknown:
        cause = "left out: selfheal knows no such table of pandapower"
        draft.warn(some((f"table {table:.60}" for table in unknown), 30), cause)


def _report_rows(table: str, frame: RawFrame, draft: CaseDraft) -> None:
    states = frame.columns.get("in_service", [True] * len(frame.index))
    refused = []
    for i, index in enumerate(frame.index):
        if not any(is_filled(cells[i]) for cells in frame.columns.values()):
            continue
        idle = states[i] in (False,)
        if table in REFUSED_TABLES and not idle:
            refused.append(index)
        else:
            cause = NAMED_TABLES.get(table, "it is out of service")
            draft.warn(f"{table}[{index}]", f"left out: {cause}", minor=idle)
    if refused:
        draft.refuse(
            f"{table}[{some(refused)}]",
            f"selfheal does not model a {table}; replace it with lines, transformers, loads or "
            "generators, or set it out of service",
        )


def _has_data(raw: RawNet, table: str) -> bool:
    try:
        columns = raw.tables[table]().columns.values()
    except (KeyError, InputError):  # something other than a table
        return True
    return any(is_filled(cell) for cells in columns for cell in cells)


def report_columns(unread: dict[str, RawFrame], draft: CaseDraft) -> None:
    """`unread` has, for each table that is read, the columns that are not."""
    unknown = []
    for table, frame in unread.items():
        for column, cells in frame.columns.items():
            if cause := NAMED_COLUMNS.get(table, {}).get(column):
                if _states_a_number(cells):
                    draft.warn(f"{table}.{column}", cause, minor=True)
            elif not is_listed(table, column) and any(map(is_filled, cells)):
                unknown.append(f"{table}.{column:.60}")
    if unknown:
        draft.warn(some(unknown, 30), "not used: selfheal knows no such column of pandapower")


def _states_a_number(cells: Iterable[Any]) -> bool:
    return any(isinstance(cell, int | float) and abs(cell) < UNLIMITED_MVAR for cell in cells)
