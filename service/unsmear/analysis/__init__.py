"""Measuring and looking: swept-sine impulse responses, inspecting files, and plots."""
