"""From a network's tables to a case."""

from pydantic import TypeAdapter, ValidationError

from selfheal.grid.automation import Labels
from selfheal.grid.case import Case
from selfheal.grid.readers.draft import Draft
from selfheal.grid.readers.pandapower.branches import add_branches
from selfheal.grid.readers.pandapower.buses import add_buses, collect_sites
from selfheal.grid.readers.pandapower.elements import Positive
from selfheal.grid.readers.pandapower.frames import Frames
from selfheal.grid.readers.pandapower.net import read_net

DEFAULT_HZ = 50.0


def build_case(frames: Frames, name: str, q_limits: bool) -> tuple[Case, Labels]:
    """The case, and its switches under the network's own labels."""
    draft = Draft(frames.place, q_limits or frames.enforces_q_limits)
    f_hz = _frequency_hz(frames.f_hz, draft)
    net = read_net(frames, draft)
    sites = collect_sites(net, draft)
    if not any(site.sources for site in sites.values()):
        draft.refuse("ext_grid", "there is no source: no ext_grid or slack gen is in service")
    labels = add_branches(net, sites, f_hz, draft)
    add_buses(net, sites, draft)
    return draft.finish(name), labels


def _frequency_hz(stated: object, draft: Draft) -> float:
    try:
        return (
            DEFAULT_HZ if stated is None else float(TypeAdapter(Positive).validate_python(stated))
        )
    except ValidationError:
        draft.refuse("f_hz", "this should be a positive number")
        return DEFAULT_HZ
