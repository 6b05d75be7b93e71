"""Fused CPU loops. `updates` has a twin of each function in `solver.updates`, and `dispatch` says when it may run.

The loops release the GIL and use one thread each; slices run side by side.
"""
