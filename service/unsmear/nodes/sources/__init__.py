"""Nodes that bring samples in: files, sound devices, ZeroMQ, pipes, serial ports, test signals."""
