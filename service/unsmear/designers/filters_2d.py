"""The 2-D filters. Edges are in units of pi."""

from unsmear.design.two_dimensional import standard_filters
from unsmear.design.two_dimensional.linear_phase import Fir2dDesign, fir2d
from unsmear.designers.base import arguments_of
from unsmear.designers.base_2d import Designer2d


@arguments_of(fir2d)
class Fir2d(Designer2d):
    """A 2-D linear-phase filter with any bands and any desired response.

    Frequencies are in units of pi. A region is one of
    {rectangle: [W1, W2]}, {disc: RADIUS}, {fan: [SLOPE, OFFSET]} (w2 >= SLOPE w1 + OFFSET),
    {outside: REGION}, {any: [REGION, ...]}, {all: [REGION, ...]}, or a grid of 0 and 1.
    A grid is a list of rows or a file; its rows run over w1 and its columns over w2, from 0 to 1.

    Example: --passband '{outside: {disc: 0.5}}' --stopband '{disc: 0.3}'
    """


@arguments_of(standard_filters.lowpass2d)
class Lowpass2d(Designer2d):
    """A 2-D low-pass filter with a rectangular passband.

    It passes where w1 and w2 are both within the passband edge, and stops where either is past
    the stopband edge.
    """


@arguments_of(standard_filters.circular2d)
class Circular2d(Designer2d):
    """A 2-D low-pass filter that treats every direction alike.

    Pairs of radii make the bands elliptical.
    """


@arguments_of(standard_filters.fan2d)
class Fan2d(Designer2d):
    """A 2-D fan filter, which parts the slow waves on an array from the fast ones.

    Keeping the slow, it passes w2 >= slope w1 and stops w2 <= slope w1 - transition.
    Keeping the fast, it passes w2 <= slope w1 and stops w2 >= slope w1 + transition.
    """


@arguments_of(standard_filters.min_energy2d)
class MinEnergy2d(Designer2d):
    """A 2-D filter with unit gain at the origin and the least energy beyond a radius."""


@arguments_of(standard_filters.nyquist2d)
class Nyquist2d(Designer2d):
    """A 2-D interpolation filter that is exactly zero at multiples of the factors.

    An edge that is left out is 0.5 / factor for the passband, and 1.5 / factor for the stopband.
    """

    def make(self) -> Fir2dDesign:
        arguments = self.arguments()
        for band, share in (("passband", 0.5), ("stopband", 1.5)):
            # An axis with a factor of 1 is not filtered.
            usual = [share / factor if factor > 1 else 1.0 for factor in self.factors]
            arguments[band] = arguments[band] or usual
        return standard_filters.nyquist2d(**arguments)
