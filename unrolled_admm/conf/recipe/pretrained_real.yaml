# @package _global_
# The settings of pretrained_v1 for real images. These are mostly processed magnitude images, with little noise left.
defaults:
  - pretrained
  - _self_

real: true

mask:
  acceleration: [2, 3, 4, 4, 5, 5, 6, 8, 10]

augment:
  contrast: 0.5
  texture: 0.3
  coils: 0.05
  scan_noise: 0.3
  input_noise: 0.1

optimizer:
  weight_decay: 0.15
  feedback: 0.5

trainer:
  max_steps: 7500
