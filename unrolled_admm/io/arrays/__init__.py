"""Bare arrays in any format, and the heuristics that find their layout."""
