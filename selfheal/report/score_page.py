"""The page of a controller's checks and score."""

from selfheal.report.pages import render
from selfheal.scoring.scorecard import Scorecard

MOST_FAILED = 50


def score_page(card: Scorecard) -> str:
    failed = sorted((run for run in card.runs if run.failure), key=lambda run: not run.command)
    return render("score.html", result=card, failed=failed, most_failed=MOST_FAILED)
