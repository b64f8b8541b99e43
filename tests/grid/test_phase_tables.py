"""The three-phase tables as a user writes them: what they mean, and what is refused."""

from math import sqrt

import pytest

from selfheal import InputError, check, load_case
from tests.support import ROOT

# Rows are split at semicolons. A line, a transformer and one load on phase b.
TABLES = {
    "buses": "bus,kv,source_pu,p_kw,q_kvar;s,10,1,0,0;a,10,,0,0;b,10,,100,0",
    "branches": "name,from_bus,to_bus,r_ohm,x_ohm;line,s,a,2,4;step,a,b,1,5",
    "phase_sources": "bus,nodes,r_ohm,x_ohm;s,1 2 3,0 0 0 0 0 0,1 0 1 0 0 1",
    "phase_lines": "name,branch,from_nodes,to_nodes,r_ohm,x_ohm;"
    "line,line,1 2 3,1 2 3,3 1 3 1 1 3,6 2 6 2 2 6",
    "phase_windings": "transformer,branch,bus,nodes,unit_kv,kva,r_pct,x_pct,tap_min;"
    "t,step,a,1 2 3,5.7735,1000,0.5,5,0.9;t,step,b,1 2 3,5.7735,1000,0.5,,0.9",
    "phase_loads": "name,bus,nodes,return_nodes,unit_kv,p_kw,q_kvar,model_number;"
    "home,b,2,,5.7735,100,0,2",
    "phase_shunts": "name,bus,nodes,unit_kv,kvar,on;bank,b,1,5.7735,-50,0",
    "regulator_controls": "name,transformer,winding,max_steps,remote_bus,remote_nodes,pt_phase;"
    "r,t,2,0,b,1,1",
    "capacitor_controls": "name,capacitor,kind,bus,nodes,on_setting,off_setting,branch;"
    "c,bank,kvar,s,1 2 3,900,800,line",
    "tcc_curves": "name,multiples,times_s;k,2 4,9 1",
}


def written(folder, table=None, old="", new=""):
    for name, text in TABLES.items():
        assert name != table or text.count(old) == 1
        text = text.replace(old, new) if name == table else text
        (folder / f"{name}.csv").write_text(text.replace(";", "\n"))
    return folder


def test_the_tables_mean_what_they_say(tmp_path):
    """The load is an impedance, in series with those of its own phase."""
    load_ohm = 5773.5**2 / 100e3
    amps = 10e3 / sqrt(3) / abs(1j + (3 + 6j) + (1 + 5j) + load_ohm)
    result = check(load_case(written(tmp_path)))
    assert result.v_min_pu == pytest.approx(amps * load_ohm * sqrt(3) / 10e3, rel=1e-6)
    assert result.loss_kw == pytest.approx(amps**2 * (3 + 1) / 1000, rel=1e-5)


@pytest.mark.parametrize(
    ("table", "old", "new", "message"),
    [
        ("phase_sources", ";s,", ";a,", "bus 'a' has no source_pu"),
        ("phase_sources", "0 0 0 0 0 0", "0 0 0", "r_ohm has 3 numbers, and needs 6"),
        ("phase_sources", "1 0 1 0 0 1", "0 0 0 0 0 0", "singular"),
        ("phase_sources", "1 2 3", "1 1 3", "nodes must differ"),
        ("phase_sources", "1 2 3", "1 2 0", "nodes must differ"),
        ("phase_lines", "line,line", "line,lime", "unknown branch 'lime' .did you mean 'line'"),
        ("phase_lines", "1 2 3,1 2 3", "1 2 3,1 2", "to_nodes has 2 numbers, and needs 3"),
        ("phase_lines", "1 2 3,1 2 3", "1 2 3,a b c", "to_nodes"),
        ("phase_lines", "3 1 3 1 1 3,6 2 6 2 2 6", "3 3 3 1 1 3,6 6 6 2 2 6", "singular"),
        ("phase_windings", ";t,step,b", ";t,line,b", "on different branches"),
        ("phase_windings", ";t,step,b", ";t,step,s", "needs windings at a and b"),
        ("phase_windings", "b,1 2 3", "b,1 2", "differ in their number of nodes"),
        ("phase_windings", "0.5,5,", "0.5,,", "x_pct needs 1"),
        ("phase_windings", "0.5,5,0.9", "0.5,5,1.2", "tap_min must be below tap_max"),
        ("phase_windings", "0.5,5,", "-0.5,0,", "singular"),
        ("phase_windings", "a,1 2 3,5.7735", "a,1 2 3,0", "unit_kv should be greater than 0"),
        ("phase_loads", "home,b", "home,c", "unknown bus 'c'"),
        ("phase_loads", "b,2,,", "b,2,1 3,", "return_nodes must be blank, or as many"),
        ("phase_loads", "100,0,2", "100,0,8", "coefficients has 0 numbers, and needs 7"),
        ("phase_loads", "100,0,2", "100,0,9", "model_number"),
        ("regulator_controls", "r,t,", "r,u,", "unknown transformer 'u'"),
        ("regulator_controls", "r,t,2", "r,t,3", "has only 2 windings"),
        ("regulator_controls", "b,1,1", "c,1,1", "unknown remote_bus 'c'"),
        ("regulator_controls", "b,1,1", "b,1,2", "remote_nodes has fewer nodes"),
        ("capacitor_controls", "c,bank", "c,bunk", "unknown capacitor 'bunk'"),
        ("capacitor_controls", "800,line", "800,", "a control by kvar needs a branch"),
        ("capacitor_controls", "kvar,s", "kvar,b", "at neither end of branch 'line'"),
        ("capacitor_controls", "1 2 3", "1 2 4", "has no node 4"),
        ("tcc_curves", "2 4", "4 2", "multiples must rise"),
        ("tcc_curves", "9 1", "9", "times_s has 1 numbers, and needs 2"),
        ("buses", "100,0", "120,0", "p_kw is 120, but its rows in phase_loads sum to 100"),
        ("branches", "2,4", "3,4", "by phase_lines, r_ohm is 2 and x_ohm is 4"),
        ("branches", "1,5", "1,6", "by phase_windings, r_ohm is 1 and x_ohm is 5"),
    ],
)
def test_a_mistake_is_named_with_its_table_and_row(tmp_path, table, old, new, message):
    with pytest.raises(InputError, match=rf"{table}\.csv, row \d.*{message}"):
        load_case(written(tmp_path, table, old, new))


def test_the_bundled_tables_are_those_of_their_dss_file():
    bundled, read = load_case("town22"), load_case(ROOT / "cases/town22/town22.dss")
    assert check(bundled).bus_table["v_pu"].tolist() == pytest.approx(
        check(read).bus_table["v_pu"].tolist(), abs=1e-8
    )
    assert (bundled.protection, bundled.tcc_curves) == (read.protection, read.tcc_curves)
    assert {bus.name for bus in bundled.buses if bus.priority == 1} == {"clinic"}
