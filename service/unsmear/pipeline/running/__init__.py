"""A stage at work: framing the stream, running nodes, and filling gaps after a restart."""
