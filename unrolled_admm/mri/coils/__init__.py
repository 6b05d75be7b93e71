"""Coil maps, and mixes of the coils."""
