"""Nodes that take samples out: files, sound devices, ZeroMQ and pipes."""
