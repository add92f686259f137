"""`unsmear ctl`: the control methods from a shell."""
