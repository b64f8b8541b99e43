"""pandapower networks. Their tables are read as data, and pandapower itself is never imported."""

from pydantic import TypeAdapter, ValidationError

from selfheal.grid.automation import Labels
from selfheal.grid.case import Case
from selfheal.grid.readers.draft import CaseDraft
from selfheal.grid.readers.pandapower.branches import add_branches
from selfheal.grid.readers.pandapower.buses import add_buses, sum_by_bus
from selfheal.grid.readers.pandapower.frames import RawNet
from selfheal.grid.readers.pandapower.net import read_net
from selfheal.grid.readers.pandapower.options import read_options
from selfheal.grid.readers.pandapower.rows import BoundedPositive

DEFAULT_HZ = 50.0


def read_pandapower(raw: RawNet, name: str, q_limits: bool) -> tuple[Case, Labels]:
    """The case, and a look-up of its switches by their pandapower name, type or index.

    The elements at a bus are summed, with `scaling` applied, from MW and Mvar to kW and kvar.
    Lines, transformers and impedances become pi sections in ohms and microsiemens at the to-bus's
    voltage, rated in amperes. An element that would change the flow and has no model is refused.
    The saved options of `runpp` are honoured or named.
    """
    draft = CaseDraft(raw.place, q_limits or bool(raw.options.get("enforce_q_lims")))
    options = read_options(raw.options, q_limits, draft)
    f_hz = DEFAULT_HZ
    try:
        f_hz = f_hz if raw.f_hz is None else TypeAdapter(BoundedPositive).validate_python(raw.f_hz)
    except ValidationError:
        draft.refuse("f_hz", "this should be a positive number")
    net = read_net(raw, options, draft)
    buses = sum_by_bus(net, options, draft)
    if not any(bus.sources for bus in buses.values()):
        draft.refuse("ext_grid", "there is no source: no ext_grid or slack gen is in service")
    labels = add_branches(net, buses, f_hz, options, draft)
    add_buses(net, buses, options, draft)
    return draft.finish(name), labels
