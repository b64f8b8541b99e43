"""Never regenerate these fixtures: they stand for what users have stored."""

import shutil

import pytest

import selfheal
from tests.support import DATA


def test_a_stress_campaign_of_format_1_opens_whole(tmp_path):
    folder = shutil.copytree(DATA / "format1/campaign", tmp_path / "campaign")
    result = selfheal.load_campaign(folder)
    assert (result.summary.runs, result.summary.restoration_s.max) == (6, 19.814607)
    assert len(result.runs) == 12
    assert len(result.differences)
    assert selfheal.run(folder / "worst/run-00000.yaml", broker="none").restoration_s == 15.782419
    assert "rural9" in selfheal.write_report(folder).read_text()


def test_a_reliability_study_of_format_1_opens_whole(tmp_path):
    folder = shutil.copytree(DATA / "format1/reliability", tmp_path / "reliability")
    result = selfheal.load_campaign(folder)
    assert result.summary.saifi.mean == pytest.approx(0.0439024)
    assert "SAIDI" in selfheal.write_report(folder).read_text()


@pytest.mark.parametrize("name", ["campaign-compared", "campaign-unfinished"])
def test_the_measures_that_a_campaign_predates_are_absent(name, tmp_path):
    folder = shutil.copytree(DATA / "format1" / name, tmp_path / name)
    result = selfheal.load_campaign(folder)
    for each in (result.summary, *result.summary.comparisons):
        assert each.full_restoration_s is each.depth_kw is each.incident_restoration_s is None
        assert each.restoration_s.share == each.restored / each.runs
    assert result.runs.full_restoration_s.isna().all()
    page = selfheal.write_report(folder).read_text(encoding="utf-8")
    assert "saved before the full restoration time" in page and "Full restoration" not in page


def test_a_study_that_predates_manual_only_says_so(tmp_path):
    folder = shutil.copytree(DATA / "format1/reliability", tmp_path / "reliability")
    result = selfheal.load_campaign(folder)
    assert result.summary.manual_only is None and "manual_saifi" not in result.buses
    assert "holds the crews" in selfheal.write_report(folder).read_text(encoding="utf-8")


def test_a_study_that_predates_maifi_e_has_none():
    summary = selfheal.load_campaign(DATA / "format1/reliability").summary
    assert summary.maifi_e.mean is summary.buses[0].without_self_healing.maifi_e.mean is None


@pytest.mark.usefixtures("in_process")
def test_resuming_simulates_the_old_rows_again_under_their_own_rules(tmp_path, caplog):
    folder = shutil.copytree(DATA / "format1/campaign-unfinished", tmp_path / "campaign")
    before = (folder / "runs.csv").read_bytes()
    overrides = {"scada.loss": 0.1, "switching.failure": 0.05}
    options = {"runs": 40, "seed": 3, "overrides": overrides, "out": folder, "resume": True}

    def stop(*_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        selfheal.stress("rural9", **options, on_progress=stop)
    assert "simulated again" in caplog.text and "switching.journey" in caplog.text
    result = selfheal.stress("rural9", **options)
    assert (folder / "runs-earlier.csv").read_bytes() == before
    assert result.settings.switching.journey == "first-fault"
    assert result.summary.depth_kw.n == 40

    options["overrides"] = overrides | {"protection.flat_above": 30}
    with pytest.raises(selfheal.InputError, match=r"made with protection\.flat_above = 0"):
        selfheal.stress("rural9", **options)
