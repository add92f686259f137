"""`unsmear measure` and `unsmear devices`."""
