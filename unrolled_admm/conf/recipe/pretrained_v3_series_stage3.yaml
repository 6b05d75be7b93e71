# @package _global_
# The third stage of pretrained_v3 for series. It deepens the second stage's output.
defaults:
  - pretrained_v3_series_stage2
  - _self_

init: series2/last.ckpt
grow: true
seed: 7

model:
  layers: 16

augment:
  interpolated: 0.4

loss:
  settled: 0.0

optimizer:
  lr: 0.003
  scalar_lr: 0.01

trainer:
  max_steps: 700
  validate_every: 350
