"""Changing a running pipeline: prepare and commit, history and undo, and live designs."""
