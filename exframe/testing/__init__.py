"""Checks for a head of your own."""

from exframe.testing.suite import check_head

__all__ = ["check_head"]
