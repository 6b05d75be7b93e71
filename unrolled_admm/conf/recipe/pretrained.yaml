# @package _global_
# The settings of pretrained_v1: a general model from scratch, mostly for one coil.
defaults:
  - override /model: learned_regularizer
  - override /mask: radial
  - _self_

model:
  bounded: false
  coil_noise: null
  start: zero_filled
  restore_samples: false

mask:
  acceleration: [2, 2.5, 3, 4, 4, 4, 5, 5, 6, 8]
  rotate: true

data:
  crops: [[48, 224], [96, 96], [96, 96]]
  mask_kinds: [radial, random, cartesian, radial, random_2d, equispaced_fraction, random]
  val_slices: 2

augment:
  flip: 0.5
  transpose: 0.5
  affine: 0.5
  contrast: 0.7
  texture: 0.6
  spots: 0.3
  phase: 0.9
  coils: 0.15
  scan_noise: 0.8
  input_noise: 0.25

loss:
  l1: 0.0
  log_mse: 1.0
  complex: 0.1

optimizer:
  weight_decay: 0.0
  feedback: 1.0

trainer:
  max_steps: 6000
  validate_every: 1500
