"""A BPSK receiver for real audio, from GNU Radio's own blocks."""

import math

from gnuradio import analog, blocks, digital, filter


def chain(heard, rate, frequency, baud, down, bandwidths):
    (fll, timing, costas), spacing = bandwidths, rate / down / baud
    lowpass = filter.firdes.low_pass(1, rate, baud, 0.4 * baud)
    pulse = filter.firdes.root_raised_cosine(16, 16 * spacing, 1, 0.35, int(11 * spacing * 16))
    points = digital.constellation_bpsk().base()
    return [
        blocks.vector_source_f(heard, True),
        filter.freq_xlating_fir_filter_fcf(down, lowpass, frequency, rate),
        analog.agc2_cc(0.1, 0.01, 1, 1),
        digital.fll_band_edge_cc(spacing, 0.35, int(8 * spacing) | 1, 2 * math.pi * fll / spacing),
        digital.symbol_sync_cc(
            *(digital.TED_SIGNAL_TIMES_SLOPE_ML, spacing, timing, 1, 0.5, 0.05, 1, points),
            *(digital.IR_PFB_MF, 16, pulse),
        ),
        digital.costas_loop_cc(costas, 2),
    ]
