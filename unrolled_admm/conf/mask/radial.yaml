# Radial lines on the Cartesian grid.
# Change a copy: DIR/mask/NAME.yaml, with --config-dir DIR mask=NAME. docs/usage.md explains all keys.
kind: radial
acceleration: 4  # or a list, from which each draw picks one
rate: null  # the share of samples that is kept, in place of acceleration
lines: null  # their number, in place of acceleration and rate
rotate: false  # by a random angle
seed: null  # null takes it from the file's name
