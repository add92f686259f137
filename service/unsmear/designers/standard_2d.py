"""The usual 2-D filters. Edges are in units of pi."""

from typing import Literal

from unsmear.design.two_dimensional import standard_filters
from unsmear.design.two_dimensional.linear_phase import Fir2dDesign
from unsmear.designers.base_2d import SIZE, Counts, Edges, PlaneRecipe
from unsmear.nodes.core.settings import fixed

_UNITS = "in units of pi; one number or two"


class Lowpass2d(PlaneRecipe):
    """A 2-D low-pass filter with a rectangular passband.

    It passes where w1 and w2 are both within the passband edge, and stops where either is past
    the stopband edge.
    """

    size: Counts = fixed(27, SIZE)
    passband: Edges = fixed(0.4, f"where the passband ends, {_UNITS}")
    stopband: Edges = fixed(0.6, f"where the stopband starts, {_UNITS}")

    def make(self) -> Fir2dDesign:
        return standard_filters.lowpass2d(**self.arguments())


class Circular2d(PlaneRecipe):
    """A 2-D low-pass filter that treats every direction alike.

    Pairs of radii make the bands elliptical.
    """

    size: Counts = fixed(27, SIZE)
    passband: Edges = fixed(0.4, f"the radius at which the passband ends, {_UNITS}")
    stopband: Edges = fixed(0.6, f"the radius at which the stopband starts, {_UNITS}")

    def make(self) -> Fir2dDesign:
        return standard_filters.circular2d(**self.arguments())


class Fan2d(PlaneRecipe):
    """A 2-D fan filter, which parts the slow waves on an array from the fast ones.

    Keeping the slow, it passes w2 >= slope w1 and stops w2 <= slope w1 - transition.
    Keeping the fast, it passes w2 <= slope w1 and stops w2 >= slope w1 + transition.
    """

    transition: float = fixed(0.16, "the gap between the bands along w2, in units of pi")
    slope: float = fixed(1.0, "samples that a wave on the passband's edge takes per channel")
    keep: Literal["slow", "fast"] = fixed("slow", "which waves pass: slow or fast")

    def make(self) -> Fir2dDesign:
        return standard_filters.fan2d(**self.arguments())


class MinEnergy2d(PlaneRecipe):
    """A 2-D filter with unit gain at the origin and the least energy beyond a radius."""

    size: Counts = fixed(15, SIZE)
    radius: Edges = fixed(0.3, f"where the stopband starts, {_UNITS}")

    def make(self) -> Fir2dDesign:
        return standard_filters.min_energy2d(**self.arguments())


class Nyquist2d(PlaneRecipe):
    """A 2-D interpolation filter that is exactly zero at multiples of the factors.

    An edge that is left out is 0.5 / factor for the passband, and 1.5 / factor for the stopband.
    """

    factors: Counts = fixed((3, 4), "the spacing of the zeros along each axis; one number or two")
    passband: Edges | None = fixed(None, f"where the passband ends, {_UNITS}")
    stopband: Edges | None = fixed(None, f"where the stopband starts, {_UNITS}")

    def make(self) -> Fir2dDesign:
        arguments = self.arguments()
        for band, share in (("passband", 0.5), ("stopband", 1.5)):
            # An axis with a factor of 1 is not filtered.
            usual = [share / factor if factor > 1 else 1.0 for factor in self.factors]
            arguments[band] = arguments[band] or usual
        return standard_filters.nyquist2d(**arguments)
