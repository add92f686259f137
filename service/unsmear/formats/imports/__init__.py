"""Other programs' files: Equalizer APO, AutoEq and REW filter lists, and frequency responses."""
