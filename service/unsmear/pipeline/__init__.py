"""Pipelines, with no sockets.

`planning` turns YAML into a checked plan, and `running` runs a stage's nodes on frames.
"""
