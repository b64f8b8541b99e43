"""The bundled cases give the figures in their SOURCES.md."""

from dataclasses import replace

import pytest

from selfheal import check, load_case

BARE = {"loads": "constant-power", "generators": False}


@pytest.mark.parametrize(
    ("name", "options", "loss_kw", "v_min_pu"),
    [
        ("ieee33", BARE, 202.68, "0.9131"),
        ("rbts2", {}, 145.42, "0.9827"),
        ("vietnam190", {"loads": "constant-power"}, None, "0.8997"),
        ("vietnam190", {"generators": False}, None, "0.843"),
    ],
)
def test_the_base_case(name, options, loss_kw, v_min_pu, caplog):
    case = load_case(name)
    assert not caplog.messages
    result = check(case, **options)
    assert f"{result.v_min_pu:.{len(v_min_pu) - 2}f}" == v_min_pu
    assert loss_kw is None or result.loss_kw == pytest.approx(loss_kw, abs=0.005)


def test_vietnam190_with_its_sources_at_one_per_unit():
    case = load_case("vietnam190")
    buses = (bus.model_copy(update={"source_pu": bus.source_pu and 1.0}) for bus in case.buses)
    assert check(replace(case, buses=tuple(buses))).v_min_pu == pytest.approx(0.816, abs=5e-4)


def test_the_worst_back_feed_of_rbts2():
    result = check("rbts2", faults=["1-31"], close=["34-44"], open=["31-32"])
    assert result.unserved_kw > 0  # the faulted section takes its own lateral with it
    assert result.v_min_pu == pytest.approx(0.9525, abs=5e-5)
    assert result.branch_table.current_a.max() == pytest.approx(324, abs=0.5)
