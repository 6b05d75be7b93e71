"""Fused CPU loops behind the block updates. Each has a plain PyTorch twin in `solver`, which is the definition.

The loops release the GIL and use one thread each; slices run side by side.
"""
