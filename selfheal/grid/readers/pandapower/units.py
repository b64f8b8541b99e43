"""The names, limits and stores of the rows of gen, sgen and storage."""

from math import isnan

from selfheal.grid.readers.pandapower import net as pp
from selfheal.grid.readers.unit_columns import UnitColumns, number


def generator_unit(row: pp.LimitedRow) -> UnitColumns:
    kind = row.type if isinstance(row.type, str) else ""
    return UnitColumns(kind, row.label or None, 1000 * row.max_p_mw, 1000 * number(row.sn_mva))


def storage_unit(row: pp.StorageRow) -> UnitColumns:
    # Its power counts as a load's does, so the least is the most that it discharges.
    discharge_kw, charge_kw = -1000 * number(row.min_p_mw), 1000 * number(row.max_p_mw)
    unit = UnitColumns("storage", row.label or None, discharge_kw, 1000 * number(row.sn_mva))
    full_kwh, percent = 1000 * number(row.max_e_mwh), number(row.soc_percent)
    unit.set_store(full_kwh, 1000 * number(row.min_e_mwh), full_kwh * percent / 100)
    if not unit.has_store:
        return unit
    if isnan(percent):
        unit.notes.append("soc_percent is blank, so it starts full")
    elif 0 < percent <= 1:
        unit.notes.append("soc_percent is read as a percentage, so it starts nearly empty")
    if discharge_kw <= 0:
        unit.notes.append("min_p_mw allows no discharge, which is not applied in an island")
    elif not isnan(charge_kw) and charge_kw != discharge_kw:
        unit.notes.append("max_p_mw is left out: it charges at up to the power that it discharges")
    return unit
