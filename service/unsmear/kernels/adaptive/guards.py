"""The state and limits shared by `lms` and `equalizer`, which may take turns."""

# Columns of a channel's state.
LEVEL = 0  # the slow mean of the forward window's energy
PEAK = 1  # the target's peak power, slowly released
TRUSTED = 2  # the energy of taps that the user gave or froze
CAPPED = 3  # 1 once a plain step has diverged
PHASE = 4  # radians by which the forward section's output is turned
FREQUENCY = 5  # what is added to that each symbol
POWER = 6  # the target's mean power
UPDATES = 7
SETTLING = 8  # symbols for which a blind start still only scales its centre tap to the input
DETECTOR = 9  # the state of `outliers`
STATE_SIZE = 13

# The step is divided by no less than this share of the slow mean, so a pause teaches little.
FLOOR = 1e-3
LEVEL_RATE = 2.0**-14
# The slow mean takes no more than this multiple of itself, so one wild sample cannot hold it up.
LEVEL_JUMP = 1e3
PEAK_KEEP = 1 - 2.0**-16
# An input 240 dB below the reference is silence, however long it lasts.
SILENT = 1e-24
# An estimate 30 dB above the reference's peak has diverged.
DIVERGED = 1e3
CAPPED_STEP = 0.5
# Jumps in energy that make an outlier. A gradient step forgets a smaller one by itself.
GRADIENT_JUMP, LEAST_SQUARES_JUMP = 1e8, 100.0
LEAST_POWER, MOST_POWER = 1e-270, 1e270
