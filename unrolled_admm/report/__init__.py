"""Metrics, figures and tables."""
