# fastMRI's knee mask: uniformly random columns.
kind: random
acceleration: 4
rate: null
centre_fraction: null
seed: null
