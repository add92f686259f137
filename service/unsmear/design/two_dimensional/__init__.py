"""2-D linear-phase FIR design by weighted least squares over regions of the frequency plane."""
