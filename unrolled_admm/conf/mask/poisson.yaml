# Variable-density Poisson disc.
kind: poisson
acceleration: 4
rate: null
centre_fraction: null
seed: null
