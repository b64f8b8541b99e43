"""Pages and pictures."""

from selfheal.report.writing import write_report

__all__ = ["write_report"]
