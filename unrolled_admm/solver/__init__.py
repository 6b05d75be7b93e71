"""The convex problem, and the layers that solve it."""
