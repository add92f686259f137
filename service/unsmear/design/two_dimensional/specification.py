"""Reading what a user asks of a 2-D designer: sizes, regions and the desired response."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from unsmear.design.arguments import real_number, signal_of, whole_number
from unsmear.design.two_dimensional import regions
from unsmear.errors import bad_setting, shown, suggest

Response = Callable[[np.ndarray, np.ndarray], np.ndarray]

MAX_SIDE = 255
MAX_KERNEL = 128 * 128
MAX_GRID = 1025 * 1025
MAX_SHAPES = 32
MAX_GAIN = 1e12
LEAST_EDGE = 1e-4
#: A disc of this radius covers the plane.
MOST_RADIUS = 2**0.5

_SHAPES = ("rectangle", "disc", "fan", "outside", "any", "all")


def pair_of(name: str, value: Any) -> tuple[Any, Any]:
    """One value for both axes, or one for each."""
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if not isinstance(value, list | tuple):
        return value, value
    if len(value) not in (1, 2):
        raise bad_setting(name, f"has {len(value)} values; give one, or one for each axis")
    return value[0], value[-1]


def size_of(value: object) -> tuple[int, int]:
    rows, columns = (whole_number("size", side, 1, MAX_SIDE) for side in pair_of("size", value))
    if rows * columns > MAX_KERNEL:
        raise bad_setting(
            "size", f"{rows} x {columns} is past the limit of {MAX_KERNEL:,} taps; use fewer"
        )
    return rows, columns


def edges_of(
    name: str, value: object, least: float = LEAST_EDGE, most: float = 1.0
) -> tuple[float, float]:
    first, second = (real_number(name, edge, least, most) for edge in pair_of(name, value))
    return first, second


def region_of(name: str, value: object) -> regions.Region:
    """A region, from its description, a function of (w1, w2), or a grid of true and false."""
    shapes = 0

    def parse(item: Any) -> regions.Region:
        nonlocal shapes
        if (shapes := shapes + 1) > MAX_SHAPES:
            raise bad_setting(name, f"has more than {MAX_SHAPES} parts; use fewer, or a grid")
        if isinstance(item, regions.Region):
            return item
        if callable(item):
            return regions.Predicate(_checked(name, item, "b", "true or false, as w1 < 0.4 is"))
        if isinstance(item, list | tuple | np.ndarray) and len(item) and np.iterable(item[0]):
            return _mask_of(name, item)
        if not isinstance(item, Mapping) or len(item) != 1:
            raise bad_setting(
                name,
                f"{shown(item)} is not a region; write one shape, such as {{disc: 0.4}}, "
                "{outside: {rectangle: [0.5, 0.6]}} or {any: [SHAPE, SHAPE]}",
            )
        ((shape, detail),) = item.items()
        match shape:
            case "rectangle":
                return regions.Rectangle(edges_of(name, detail))
            case "disc":
                return regions.Disc(edges_of(name, detail, most=MOST_RADIUS))
            case "fan":
                line = detail if isinstance(detail, list | tuple) else [detail]
                if len(line) not in (1, 2):
                    raise bad_setting(name, "a fan is a slope, or [slope, offset]; write fan: 1")
                return regions.Fan(*edges_of(name, [*line, 0][:2], -1000, 1000))
            case "outside":
                return regions.Outside(parse(detail))
            case "any" | "all":
                if not isinstance(detail, list | tuple) or not detail:
                    raise bad_setting(name, f"'{shape}' takes regions; write [SHAPE, SHAPE]")
                return regions.Combination(tuple(map(parse, detail)), is_union=shape == "any")
        raise bad_setting(name, f"unknown shape {shown(shape)}; {suggest(shape, _SHAPES)}")

    return parse(value)


def desired_of(value: Any) -> float | Response:
    """A constant, or a function: the one given, or straight lines between a grid's samples."""
    if callable(value):
        return _checked("desired", value, "biuf", f"a real number within ±{MAX_GAIN:g}")
    if not isinstance(value, list | tuple | np.ndarray):
        return real_number("desired", value, -MAX_GAIN, MAX_GAIN)
    from scipy.ndimage import map_coordinates

    grid = _grid_of("desired", value)

    def between(w1: np.ndarray, w2: np.ndarray) -> np.ndarray:
        places = [w1 * (grid.shape[0] - 1), w2 * (grid.shape[1] - 1)]
        return map_coordinates(grid, places, order=1, mode="nearest")

    return desired_of(between)


def _grid_of(name: str, value: Any) -> np.ndarray:
    grid = signal_of(name, value, MAX_GRID, dimensions=2)
    if grid.ndim != 2 or min(grid.shape) < 2 or grid.dtype.kind == "c":
        raise bad_setting(name, "is not a grid; give at least 2 rows of at least 2 real numbers")
    return grid


def _mask_of(name: str, value: Any) -> regions.Mask:
    grid = _grid_of(name, value)
    if not np.isin(grid, (0, 1)).all():
        raise bad_setting(name, "is a grid of other numbers than 0 and 1; mark the region with 1")
    return regions.Mask(grid == 1)


def _checked(name: str, function: Callable[..., Any], kinds: str, wanted: str) -> Response:
    """A user's function, given arrays of one shape, and held to what it must return."""

    def call(w1: np.ndarray, w2: np.ndarray) -> np.ndarray:
        w1, w2 = (np.array(w) for w in np.broadcast_arrays(w1, w2))
        try:
            result = np.broadcast_to(function(w1, w2), w1.shape)
        except (TypeError, ValueError) as error:
            raise bad_setting(
                name,
                f"the function failed ({error}); it must take the arrays w1 and w2 and return one "
                "of their shape, so use numpy functions, and & and | for 'and' and 'or'",
            ) from error
        if result.dtype.kind not in kinds or (kinds != "b" and not (abs(result) <= MAX_GAIN).all()):
            raise bad_setting(name, f"has a value that cannot be used; make each one {wanted}")
        return result if kinds == "b" else result.astype(float)

    return call
