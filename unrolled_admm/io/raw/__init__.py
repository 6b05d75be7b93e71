"""The assembly of a scanner's readouts into k-space, whatever file they come from.

A format supplies a table with one entry per readout, the encodings, and a function that reads samples.
"""
