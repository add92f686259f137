"""Digital modulation: the symbol source and the matched filter."""
