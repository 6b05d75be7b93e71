# How a file becomes a reconstruction problem. Shared by both commands; see docs/usage.md.
defaults:
  - mask: none
  - _self_

mask_file: null
mask_variable: null
mask_centring: null  # centre | corner

noise: 0.0  # standard deviation of added complex noise, over each slice's peak
seed: 0

maps_file: null
maps_variable: null
virtual_coils: null  # compress to this many coils
whiten: true  # where the file has a noise scan

read:
  variable: null
  axes: null
  domain: null
  centring: null
  origin: null
  repetitions: separate
  max_gib: 64.0
