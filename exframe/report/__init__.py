"""Self-contained HTML reports. Nothing here imports torch."""

from exframe.report.verification import write_report

__all__ = ["write_report"]
