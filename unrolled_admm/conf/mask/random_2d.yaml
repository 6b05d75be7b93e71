# Random points, more of them near the centre.
# Change a copy: DIR/mask/NAME.yaml, with --config-dir DIR mask=NAME. docs/usage.md explains all keys.
kind: random_2d
acceleration: 4  # or a list, from which each draw picks one
rate: null  # the share of samples that is kept, in place of acceleration
centre_fraction: null  # the fully sampled centre; null is up to 0.1 of each side
seed: null  # null takes it from the file's name
