# fastMRI's equally spaced columns, with the centre in addition.
# Change a copy: DIR/mask/NAME.yaml, with --config-dir DIR mask=NAME. docs/usage.md explains all keys.
kind: equispaced
acceleration: 4  # or a list, from which each draw picks one
rate: null  # the share of samples that is kept, in place of acceleration
centre_fraction: null  # the fully sampled centre; null is 0.32 / acceleration
offset: null  # the first column; null draws it
seed: null  # null takes it from the file's name
