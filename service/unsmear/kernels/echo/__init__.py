"""Acoustic echo cancellation: a partitioned-block frequency-domain Kalman filter, with delay
estimation, clock drift tracking and residual echo suppression.
"""
