"""Metrics, events and samples for subscribers, over a PUB socket."""
