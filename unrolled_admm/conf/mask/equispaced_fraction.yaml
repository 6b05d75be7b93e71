# fastMRI's brain mask: evenly spread columns, R-fold with the centre included.
kind: equispaced_fraction
acceleration: 4
rate: null
centre_fraction: null
offset: null
seed: null
