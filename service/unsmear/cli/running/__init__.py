"""Commands that serve or repeat a run, and what a run prints."""
