"""Inverses of sensors, from a calibration table or a datasheet."""
