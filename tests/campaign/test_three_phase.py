"""Campaigns on a three-phase case."""

from collections import Counter

import pytest

import selfheal
from selfheal.campaign.fault_shares import read_shares
from selfheal.campaign.places import weigh_places
from selfheal.campaign.stress.sampling import Sampler, choose_sampling
from selfheal.errors import InputError
from selfheal.grid import Element
from tests.opendss import read

FUSED = """
New Circuit.c basekv=12.47 bus1=s mvasc3=100 mvasc1=100
New Line.cb bus1=s bus2=m switch=yes
New Line.side bus1=m bus2=p faultrate=1 pctperm=100 repair=2
New Fuse.f monitoredobj=Line.side ratedcurrent=40
New Load.a phases=1 bus1=p.1 kv=7.2 kw=10 numcust=1
New Load.b phases=1 bus1=p.2 kv=7.2 kw=30 numcust=3
"""
SERVICE = """
New Transformer.t phases=1 buses=[p.3 x.1] kvs=[7.2 0.24] kvas=[25 25]
New Load.x phases=1 bus1=x.1 kv=0.24 kw=5
"""


def test_types_are_drawn_by_their_shares():
    case = selfheal.load_case("town22")
    others = {"window_s": 0, "storm_hops": None, "temporary_share": 0}
    shares = read_shares(None, case)
    sampling = choose_sampling(case, 1, (1, 1), None, None, 0, fault_shares=shares, **others)
    faults = [Sampler(case, sampling, 3).draw(run).faults[0] for run in range(3000)]
    on_trunk = Counter(f.type for f in faults if f.branch.startswith(("to_n", "to_s")))
    found = {kind: count / on_trunk.total() for kind, count in on_trunk.items()}
    usual = {"line-to-ground": 0.7, "line-to-line": 0.15, "double-line-to-ground": 0.1}
    assert found == pytest.approx(usual | {"three-phase": 0.05}, abs=0.03)
    assert {(f.type, f.phases) for f in faults if f.branch == "to_hill1"} == {
        ("line-to-ground", "b")
    }


@pytest.mark.parametrize(
    ("shares", "hit"),
    # A given phase is struck by 1/3 of the faults on one phase, and 2/3 of those on two.
    [(None, 0.7 / 3 + 0.25 * 2 / 3 + 0.05), ("LG=1", 1 / 3), ({"three-phase": 2}, 1)],
)
def test_exact_indices_by_hand(tmp_path, shares, hit):
    case = read(tmp_path, FUSED)
    summary = selfheal.reliability(case, exact=True, fault_shares=shares, workers=1).summary
    assert summary.saifi.mean == pytest.approx(hit)
    assert summary.saidi_h.mean == pytest.approx(2 * hit, rel=1e-4)
    assert summary.ens_mwh.mean == pytest.approx(0.04 * 2 * hit, rel=1e-4)


def test_a_service_is_faulted_only_if_it_has_a_fuse(tmp_path):
    def places(text):
        return set(weigh_places(read(tmp_path, text), "uniform", 0.1))

    service = {Element("branch", "t"), Element("bus", "x")}
    fuse = "New Fuse.t monitoredobj=Transformer.t ratedcurrent=6"
    assert places(FUSED + SERVICE + fuse) - places(FUSED + SERVICE) == service


@pytest.mark.parametrize(
    ("case", "shares", "cause"),
    [
        ("town22", "LG", "needs a share"),
        ("town22", "LG=-1", "needs a share"),
        ("town22", "arc=1", "not one of"),
        ("town22", "LL=0", "above 0"),
        ("ieee33", "LG=1", "is balanced"),
    ],
)
def test_bad_shares(case, shares, cause):
    with pytest.raises(InputError, match=f"`fault_shares`.*{cause}"):
        selfheal.stress(case, runs=1, fault_shares=shares)


def test_a_storm_campaign_is_safe_and_opens_again(tmp_path):
    result = selfheal.stress(
        "town22", runs=60, faults="1-3", window_s=600, temporary_share=0.2, workers=1, out=tmp_path
    )
    runs = result.runs
    assert not runs.failed.any() and (runs.dark_at_end_kw == 0).all()
    # Two accounts of the same energy: by interruption, and by the curve of unserved load.
    assert runs.energy_not_supplied_kwh.tolist() == pytest.approx(runs.area_kwh.tolist(), abs=1e-3)
    assert runs.fault_types.map(len).tolist() == runs.faults.map(len).tolist()
    assert selfheal.load_campaign(tmp_path).runs.equals(runs)
