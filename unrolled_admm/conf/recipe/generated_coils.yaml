# @package _global_
# Multi-coil samples for any model, from single-coil or magnitude images. They are small, for a short run on a CPU.
defaults:
  - override /mask: equispaced
  - _self_

mask:
  acceleration: [3, 4, 4, 4, 4, 6, 8, 8]
  centre_fraction: [0.16, 0.08, 0.1, 0.13, 0.17, 0.12, 0.06, 0.1]

data:
  crops: [[96, 96], [128, 96], [96, 128], [128, 128], [192, 144], [160, 192]]
  max_pixels: 9216
  mask_kinds: [equispaced, random, poisson]

augment:
  flip: 0.5
  transpose: 0.5
  affine: 0.3
  contrast: 0.5
  texture: 0.4
  spots: 0.6
  phase: 0.9
  resolution: 0.55
  whole: 0.35
  rim: 0.35
  fat: 0.18
  coils: 1.0
  few_coils: 0.13
  shading: 0.25
  distant_coils: 0.65
  estimated_maps: 1.0
  fold_over: 0.16
  scan_noise: 0.9

loss:
  l1: 0.0
  log_mse: 1.0
  complex: 0.1

optimizer:
  scalar_lr: 0.02
  weight_decay: 0.05

trainer:
  validate_every: 500
