"""The convex problem, the layers that solve it, and the networks stacked from them."""
