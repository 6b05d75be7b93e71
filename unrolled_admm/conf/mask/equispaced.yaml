# fastMRI's every R-th column, plus the centre.
kind: equispaced
acceleration: 4
rate: null
centre_fraction: null
offset: null
seed: null
