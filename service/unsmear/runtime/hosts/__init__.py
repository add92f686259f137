"""Stages on other hosts: `unsmear stage`, and reliable links over TCP."""
