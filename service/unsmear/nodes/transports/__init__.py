"""What a source and a sink on the same transport share: sound devices, ZeroMQ, replay files."""
