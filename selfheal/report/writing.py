"""`write_report`: a saved folder in, one HTML page out."""

from pathlib import Path

from selfheal.runner import load_run


def write_report(folder: str | Path) -> Path:
    """Writes `report.html` into the folder of a run or a campaign, and returns its path."""
    from selfheal.report.run_page import run_page

    page = run_page(load_run(folder))
    path = Path(folder) / "report.html"
    path.write_text(page, encoding="utf-8", errors="replace")
    return path
