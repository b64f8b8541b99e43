"""The limits and stores of Generator, PVSystem and Storage elements."""

from selfheal.grid.marking import FIRM
from selfheal.grid.readers.opendss.elements import Described
from selfheal.grid.readers.unit_columns import UnitColumns, number


def unit_of(element: Described) -> UnitColumns:
    unit = UnitColumns(element["kind"], element["name"], s_kva=number(element["kva"]))
    forms_grid = element.get("controlmode", "").lower() == "gfm"
    if element["kind"] == "generator":
        unit.p_max_kw = number(element["kw"])  # its base, which GenMult and load shapes multiply
        if element["usefuel"] == "Yes":
            full_kwh = number(element["fuelkwh"])
            reserve, held = (_share(element, name) for name in ("%reserve", "%fuel"))
            unit.set_store(full_kwh, reserve * full_kwh, held * full_kwh)
            unit.others["burns_fuel"] = unit.has_store
    elif element["kind"] == "pvsystem":
        unit.p_max_kw = number(element["pmpp"]) * _share(element, "%pmpp")
        unit.notes += [FIRM] * forms_grid
    else:
        _add_storage(element, unit)
        forms_grid &= unit.has_store  # or it would never run empty
    unit.others["grid_forming"] = forms_grid
    return unit


def _add_storage(element: Described, unit: UnitColumns) -> None:
    unit.p_max_kw = number(element["kwrated"]) * _share(element, "%kwrated")
    full_kwh = number(element["kwhrated"])
    unit.set_store(full_kwh, _share(element, "%reserve") * full_kwh, number(element["kwhstored"]))
    if not unit.has_store:
        return
    # How long an island lasts depends on the discharge.
    if 0 < (efficiency := _share(element, "%effdischarge")) <= 1:
        unit.others["efficiency"] = round(efficiency, 12) or None
        if efficiency != _share(element, "%effcharge"):
            unit.notes.append("%EffCharge differs from %EffDischarge, which is taken each way")
    else:
        unit.notes.append("%EffDischarge is not between 0 and 100, so it is taken to lose nothing")
    if number(element["%idlingkw"]) or element["effcurve"]:
        unit.notes.append("in an island, neither %IdlingkW nor an EffCurve draws on its charge")


def _share(element: Described, name: str) -> float:
    return number(element[name]) / 100
