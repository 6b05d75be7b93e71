# @package _global_
# The last stage of pretrained_v3 for series. It goes on from the third stage's output.
defaults:
  - pretrained_v3_series_stage3
  - _self_

init: series3/last.ckpt
grow: false
seed: 8

model:
  frozen_gain: 100

loss:
  settled: 0.4
  tail: [30, 60]

trainer:
  max_steps: 3000
  validate_every: 750
