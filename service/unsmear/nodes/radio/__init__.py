"""Digital modulation: symbol sources, and the receiver from tuning to decisions."""
