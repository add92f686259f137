"""Writes the folder of one release. No test imports this package."""
