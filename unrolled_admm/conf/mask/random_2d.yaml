# Random points, denser near the centre.
kind: random_2d
acceleration: 4
rate: null
centre_fraction: null
seed: null
