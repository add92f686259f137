"""The plot of a finished run: error over time, the responses of its filters, and symbols."""

from typing import Any, cast

import numpy as np
from matplotlib.axes import Axes

from unsmear.analysis.figures import figure_in
from unsmear.analysis.responses import Response
from unsmear.pipeline.planning.plan import Plan

MAX_MARKS = 50
SHOWN_DB = 100


def draw_run(plan: Plan, result: dict[str, Any]) -> None:
    assert plan.options.plot
    learners = {name: node for name, node in result["nodes"].items() if "curve_db" in node}
    clouds = {
        name: node["constellation"]
        for name, node in result["nodes"].items()
        if "constellation" in node
    }
    filters = _filters_in_series(plan, result)
    rows = ["errors"] * bool(learners) + ["responses"] * bool(filters or not clouds)
    layout = [[row] * 2 + ["symbols"] * bool(clouds) for row in rows] or [["symbols"]]
    width = 9 * bool(rows) + (4 if rows else 6) * bool(clouds)
    with figure_in(plan.options.plot, width, (6, 4, 7)[len(rows)]) as figure:
        panels = figure.subplot_mosaic(cast(Any, layout))
        if learners:
            _draw_errors(panels["errors"], learners, plan, result)
        if "responses" in rows:
            _draw_responses(panels["responses"], filters, plan, result)
        if clouds:
            _draw_symbols(panels["symbols"], *clouds.popitem())


def _draw_symbols(axes: Axes, name: str, symbols: np.ndarray) -> None:
    if not len(symbols):
        axes.set(title=f"No symbols at {name}: it never locked", xticks=[], yticks=[])
        return
    axes.plot(symbols.real, symbols.imag, ".", markersize=2, alpha=0.5)
    reach = 1.3 * float(np.quantile(np.abs(symbols), 0.99)) or 1
    axes.set(title=f"Last {len(symbols):,} symbols at {name}", xlabel="I", ylabel="Q")
    axes.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")


def _draw_errors(axes: Axes, learners: dict[str, Any], plan: Plan, result: dict[str, Any]) -> None:
    for name, node in learners.items():
        seconds = node["curve_position"] / plan.nodes[name].ports.output.rate
        (line,) = axes.plot(seconds, node["curve_db"], linewidth=1, label=f"after {name}")
        if node.get("before_db") is not None:
            label = f"before {name}, at the end"
            axes.axhline(node["before_db"], color=line.get_color(), linestyle="--", label=label)
        if node.get("frozen_db") is not None:
            label, end = f"{name} held still, at the end", result["position"] / result["rate"]
            axes.plot(end, node["frozen_db"], "D", color=line.get_color(), mec="k", label=label)
    for index, change in enumerate(result["changes"][-MAX_MARKS:]):
        label = "_" if index else "change"
        axes.axvline(change["at"] / result["rate"], color="0.4", linestyle=":", label=label)
    axes.set(title="Error over time", xlabel="time (s)", ylabel="error (dB, relative to reference)")
    axes.legend(loc="center right")


def _draw_responses(
    axes: Axes, filters: dict[str, Response], plan: Plan, result: dict[str, Any]
) -> None:
    axes.set(
        title="Responses at the end (first channel)", xlabel="frequency (Hz)", ylabel="gain (dB)"
    )
    if not filters:
        axes.text(0.5, 0.5, "no filter in this pipeline", ha="center", transform=axes.transAxes)
        return
    rates = {name: plan.nodes[name].ports.input.rate for name in filters}
    rate = min(rates.values())
    arrays = [array for each in filters.values() for array in (each.b, each.a)]
    longest = sum(each.b.shape[1] for each in filters.values())
    # An equalizer's detail is in the bass, which needs a fine grid and a logarithmic axis.
    has_peq = any(plan.nodes[name].kind.type_name == "peq" for name in filters)
    has_poles = any(each.a.size > 1 for each in filters.values())
    size = 2 ** max(16 if has_peq else 13 if has_poles else 11, longest.bit_length())
    two_sided = any(map(np.iscomplexobj, arrays))
    is_logarithmic = has_peq and not two_sided
    shown = slice(None) if two_sided else slice(size // 2 + is_logarithmic * size // 4800, None)
    frequencies = np.fft.fftshift(np.fft.fftfreq(size, 1 / rate))[shown]
    combined = np.zeros(len(frequencies))
    for name, each in filters.items():
        gain = np.fft.fftshift(each.gain_db(size))
        own = np.fft.fftshift(np.fft.fftfreq(size, 1 / rates[name]))
        gain = gain[shown] if rates[name] == rate else np.interp(frequencies, own, gain)
        role = "channel" if result["nodes"][name]["type"] == "channel" else "equalizer"
        note = ", bypassed" * result["nodes"][name].get("bypass", False)
        axes.plot(frequencies, gain, linewidth=1.2, label=f"{role} ({name}{note})")
        combined += gain
    if len(filters) > 1:
        axes.plot(frequencies, combined, color="black", label="combined")
    if is_logarithmic:
        axes.set_xscale("log")
    axes.set_xlim(frequencies[0], frequencies[-1])
    if has_poles:  # a zero on the unit circle would otherwise set the scale
        top = max(np.nanmax(line.get_ydata()) for line in axes.lines)
        if axes.get_ylim()[0] < top - SHOWN_DB:
            axes.set_ylim(top - SHOWN_DB, top + 0.05 * SHOWN_DB)
    axes.legend(loc="best" if size <= 2**16 else "lower left")


def _response_of(name: str, plan: Plan, result: dict[str, Any]) -> Response | None:
    node, summary = plan.nodes[name], result["nodes"][name]
    # The taps of these, or of a resampler, are not a response at the input's rate.
    resamples = node.ports.input.rate != node.ports.output.rate and "curve_db" not in summary
    if node.kind.type_name in ("fir2d", "mlse") or resamples:
        return None
    if summary.get("bypass") and summary.keys() & {"taps", "b"}:
        return Response.of_taps(np.ones(1))
    if "taps" in summary:
        return Response.of_taps(summary["taps"])
    return Response(summary["b"], summary["a"]) if "b" in summary else None


def _filters_in_series(plan: Plan, result: dict[str, Any]) -> dict[str, Response]:
    """The last filter, and those that its input has passed at its rate or by a matched filter."""
    filters: dict[str, Response] = {}
    plain = {name: each for name in plan.nodes if (each := _response_of(name, plan, result))}
    name = next(reversed(plain), None)
    while name:
        node = plan.nodes[name]
        is_crossed = not filters or node.kind.type_name == "matched_filter"
        if node.ports.input.rate != node.ports.output.rate and not is_crossed:
            break
        if name in plain:
            filters[name] = plain[name]
        name = next(iter(node.inputs), None)
    return dict(reversed(filters.items()))
