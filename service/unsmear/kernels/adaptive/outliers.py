"""Outlier detection, so that one wild sample does not spoil what an adaptive filter has learnt.

A real onset shows in both the input and the reference, or else it lasts. So a jump far above the
recent peak in only one of the two is kept from learning, until it has lasted longer than a single
sample can stay in the filter.
"""

from unsmear.kernels.adaptive.guards import MOST_POWER, PEAK_KEEP
from unsmear.kernels.simd.vectors import Pointer, routine

# A detector's state: the two peaks, how long the jump has lasted, and the calls that set the peaks.
INPUT_PEAK, REFERENCE_PEAK, HELD, SEEN = range(4)
DETECTOR_SIZE = 4
#: Peaks mean little until both signals have been heard this often.
ARMED = 32


@routine
def is_outlier(state: Pointer, given: float, wanted: float, jump: float, longest: int) -> bool:
    """Whether to learn nothing from an input of energy `given` and a reference of `wanted`.

    `jump` is the ratio to the peak that is suspect, and `longest` how many calls it is held for.
    """
    input_peak, reference_peak = state[INPUT_PEAK], state[REFERENCE_PEAK]
    if not (given <= jump * input_peak and wanted <= jump * reference_peak):
        both = given > 10 * input_peak and wanted > 10 * reference_peak
        if state[SEEN] >= ARMED and state[HELD] <= longest and not both:
            state[HELD] += 1
            return True
    if given < MOST_POWER:
        note_levels(state, given, wanted, 1)
    return False


@routine
def note_levels(state: Pointer, given: float, wanted: float, count: int) -> None:
    """Take in the highest energies of `count` calls that held no outlier."""
    keep = 1 - count * (1 - PEAK_KEEP)
    state[HELD] = 0
    if given > 0 and wanted > 0:
        state[INPUT_PEAK] = max(keep * state[INPUT_PEAK], given)
        state[REFERENCE_PEAK] = max(keep * state[REFERENCE_PEAK], wanted)
        state[SEEN] += count
