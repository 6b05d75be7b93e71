"""Fused CPU loops that stand in for the plain updates.

Only `dispatch` is imported with the solver. The loops, and with them LLVM, load on first use.
"""
