"""Checks for a head, a backbone or a datamodule of your own."""

from exframe.testing.suite import check_backbone, check_datamodule, check_head

__all__ = ["check_backbone", "check_datamodule", "check_head"]
