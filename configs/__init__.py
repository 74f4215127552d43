"""Presets and sweep files."""
