# Random columns, denser near the centre.
kind: cartesian
acceleration: 4
rate: null
centre_fraction: null
seed: null
