"""How long a sample takes to reach a sound device, from the nodes' own figures."""

from collections.abc import Mapping
from typing import Any

from unsmear.pipeline.planning.plan import Plan


def latency_of(plan: Plan, nodes: Mapping[str, Mapping[str, Any]]) -> dict[str, int] | None:
    """The slowest path that ends at a device, in the source's samples; None if there is none."""
    paths: dict[str, dict[str, float]] = {}
    for name, node in plan.nodes.items():
        status, scale = nodes[name], plan.rate / node.ports.input.rate
        # A reference steers a filter, and is not what is heard.
        heard = node.inputs if "inputs" in node.settings.links else node.inputs[:1]
        nothing = dict.fromkeys(("device", "queues", "filters", "target"), 0.0)
        before = max((paths[source] for source in heard), key=_total, default=nothing)
        own = {"filters": status["delay"]}
        if route := node.route:
            own.update(status.get("latency", {}))
            if route.leads and not node.inputs:
                own["target"] = 0  # the queue is at the sink
        paths[name] = {key: value + scale * own.get(key, 0) for key, value in before.items()}
    ends = [paths[name] for name, n in plan.nodes.items() if n.route and n.inputs]
    if not ends:
        return None
    slowest = {key: round(value) for key, value in max(ends, key=_total).items()}
    return {**slowest, "total": round(_total(slowest))}


def _total(path: Mapping[str, float]) -> float:
    return path["device"] + path["queues"] + path["filters"]
