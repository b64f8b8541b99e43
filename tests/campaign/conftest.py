from contextlib import contextmanager

import pytest

from selfheal.campaign.stage import Stage


@pytest.fixture
def in_process(monkeypatch):
    """Plays the runs in the test's own process, which saves the seconds that a player needs."""

    @contextmanager
    def open_pool(job, workers, scheduler):
        stage = Stage(job)
        try:
            yield lambda trials: ((trial, stage.perform(trial)) for trial in trials)
        finally:
            stage.hang_up()

    for module in ("stressing", "assessing"):
        monkeypatch.setattr(f"selfheal.campaign.{module}.open_pool", open_pool)
