import math

import pytest

from selfheal import check, load_case
from tests.grid.samples import MATPOWER, problems


@pytest.fixture
def saved(tmp_path):
    def save(text):
        path = tmp_path / "tiny.m"
        path.write_bytes(text.encode("cp1252"))
        return path

    return save


def test_the_closing_statements_convert_ohms_and_kw(saved):
    case = load_case(saved(MATPOWER))
    assert [(b.name, b.source_pu) for b in case.buses] == [("1", 1.02), ("20", None), ("35", None)]
    assert [bus.p_kw for bus in case.buses] == pytest.approx([0, 100, 90])
    assert case.buses[2].shunt_kvar == -200
    assert [branch.r_ohm for branch in case.branches] == pytest.approx([0.5, 1, 2])
    assert [b.max_a for b in case.branches] == [pytest.approx(2000 / 11 / math.sqrt(3)), None, None]
    assert case.topology.normal == {"1-35"}
    assert case.protection is None


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("\n", "\r\n"),
        ("   ", ", "),
        ("11;\n", "11\n"),
        ("11;\n    20", "11; 20"),
        ("100  60", "100 ... première ligne\n 60"),
        ("100  60", "10^2 (70 -10)"),
        ("100  60", "110 - 10 +60"),
        ("100  60", "sqrt(1e4) 2^-1*120"),
        ("100  60", "104+-2^2 1.2d2/2"),
        ("mpc.gen =", "%{\nmpc.bus = [];\n%}\nmpc.gen ="),
        ("mpc.gen =", "disp('50% done'); mpc.gencost = [2 0 0 ones(1, 2)]; mpc.gen ="),
        ("[PD, QD]", "3:4"),
        ("bus(:, ", "bus(2:end, "),
        ("[F_BUS, T_BUS, BR_R, BR_X] = idx_brch", "define_constants"),
        ("mpc", "net"),
        ("/ 1e3;\n", "./ 1e3;\nreturn\nmpc.baseMVA = 1;\n"),
    ],
)
def test_other_spellings_give_the_same_case(saved, old, new):
    assert old in MATPOWER
    assert load_case(saved(MATPOWER.replace(old, new))) == load_case(saved(MATPOWER))


def test_the_first_format(saved):
    text = MATPOWER.replace("mpc = ", "[baseMVA, bus, gen, branch] = ").replace("mpc.", "")
    text = text.replace("bus_name = {\n    'a; [%';\n    'it''s';\n};", "")
    assert load_case(saved(text)) == load_case(saved(MATPOWER))


def test_loads_given_in_kva_with_a_power_factor(saved):
    ending = "pf = 0.8;\nmpc.bus(:, QD) = mpc.bus(:, PD) * sin(acos(pf));\n"
    bus = load_case(saved(MATPOWER + ending + "mpc.bus(:, PD) = mpc.bus(:, PD) * pf;")).buses[1]
    assert (bus.p_kw, bus.q_kvar) == pytest.approx((80, 60))


def test_a_base_kv_of_zero_changes_no_result(saved, caplog):
    unstated = check(saved(MATPOWER + "mpc.bus(:, BASE_KV) = 0;"))
    assert "10 kV is assumed" in caplog.text
    stated = check(saved(MATPOWER))
    for figure in ("loss_kw", "v_min_pu", "max_loading_pct"):
        assert getattr(unstated, figure) == pytest.approx(getattr(stated, figure))


@pytest.mark.parametrize(
    "statement",
    [
        "mpc = scale_load(2, mpc);",
        "mpc.bus(3, :) = [];",
        "mpc.bus(9, PD) = 1;",
        "mpc.bus(:, PD) = rand(3, 1);",
        "mpc.bus(mpc.bus(:, PD) > 0, PD) = 0;",
        "mpc.bus = mpc.bus';",
        "mpc.bus(:, PD) *= 2;",
        "mpc.('bus') = 1;",
        "for k = 1:3",
        "if 0",
        "eval('mpc.baseMVA = 1');",
        "disp(evalc('mpc.baseMVA = 1'));",
        "mpc.note = evalc('mpc.baseMVA = 1');",
        "other_script",
        "mpc.dcline = [1 20 1];",
        "x = [1 2",
    ],
)
def test_any_other_statement_is_refused_by_line(saved, statement):
    [problem] = problems(saved(MATPOWER + statement))
    assert problem.startswith("tiny.m, line 29: ")


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("20  35  1", "20  36  1", "line 15: unknown bus '36'"),
        ("100  60", "100", "line 7: this row has 9 cells, and the first has 10"),
        ("100  60", "1/0 60", "line 7: Pd is inf"),
        ("1   3   0", "1   1   0", "there is no source"),
        ("100   1;", "100;", "line 11: gen has 7 columns, and needs 8"),
    ],
)
def test_bad_data_is_refused_by_line(saved, old, new, expected):
    assert expected in problems(saved(MATPOWER.replace(old, new)))[0]


SUBSTATION = """mpc.baseMVA = 100;
mpc.bus = [
 1 3 0 0 0 0 1 1 0 110; 2 1 1 0.2 0.01 0.5 1 1 0 20; 3 2 2 1 0 0 1 1 0 20; 4 1 3 1 0 0 1 1 0 20
 5 4 9 9 0 0 1 1 0 20];
mpc.gen = [1 0 0 9 -9 1.03 100 1; 3 1 0 0.1 -0.1 1.05 100 1; 4 0.5 0.1 0 0 1 100 1
 4 9 9 0 0 1 100 0];
mpc.branch = [
 1 2 0.01 0.4 0 0 0 0 0.975 30 1; 1 2 0.01 0.5 0 0 0 0 0.975 30 1
 2 3 0.2 0.3 0.002 0 0 0 0 0 1; 2 4 0.3 0.2 0.001 0 0 0 1 0 1; 4 5 1 1 0 0 0 0 0 0 1];
"""


@pytest.mark.parametrize("q_limits", [False, True])
def test_the_flow_satisfies_matpowers_equations(saved, q_limits):
    """The admittances are built here from the same numbers."""
    import numpy as np
    from scipy.optimize import fsolve

    admittance = np.diag([0, 0.0001 + 0.005j, 0, 0])
    tap = 0.975 * np.exp(1j * np.pi / 6)
    for a, b, z, charging, t in (
        (0, 1, 0.01 + 0.4j, 0, tap),
        (0, 1, 0.01 + 0.5j, 0, tap),
        (1, 2, 0.2 + 0.3j, 0.002, 1),
        (1, 3, 0.3 + 0.2j, 0.001, 1),
    ):
        own = 1 / z + 0.5j * charging
        admittance[np.ix_([a, b], [a, b])] += [
            [own / abs(t) ** 2, -1 / z / np.conj(t)],
            [-1 / z / t, own],
        ]

    def mismatch(x):
        v = np.r_[1.03, x[:3] * np.exp(1j * x[3:])]
        s = (v * np.conj(admittance @ v))[1:] * 100 - [-1 - 0.2j, -1 - 1j, -2.5 - 0.9j]
        held = s[1].imag - 0.1 if q_limits else x[1] - 1.05
        return [*s.real, s[0].imag, held, s[2].imag]

    expected = fsolve(mismatch, [1, 1, 1, -0.5, -0.5, -0.5], xtol=1e-12)[:3]
    case = load_case(saved(SUBSTATION), q_limits=q_limits)
    result = check(case)
    assert result.radial
    assert list(result.bus_table.v_pu) == pytest.approx([1.03, *expected], abs=1e-7)
    breakers = {name for name, switch in case.topology.switches.items() if switch.device}
    assert breakers == {"source@1", "1-2", "1-2#2", "2-3", "2-4"}
