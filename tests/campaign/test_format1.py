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
