"""`write_report`: a saved folder in, one HTML page out."""

from pathlib import Path

from jinja2 import Environment, PackageLoader

from selfheal.results.story import tell
from selfheal.runner import load_run


def write_report(folder: str | Path) -> Path:
    """Writes `report.html` into the folder of a run, and returns its path."""
    result = load_run(folder)
    templates = Environment(loader=PackageLoader("selfheal.report"), autoescape=True)
    page = templates.get_template("run.html").render(run=result, lines=tell(result.events))
    path = Path(folder) / "report.html"
    path.write_text(page, encoding="utf-8")
    return path
