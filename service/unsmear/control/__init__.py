"""The controller, which takes a plan from start to end.

`rpc` is its socket and client, `changes` alters the running pipeline, `persistence` keeps it on
disk, and `telemetry` publishes what it does.
"""
