"""Sampling masks and trajectories."""
