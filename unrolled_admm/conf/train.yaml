# See docs/training.md.
defaults:
  - mask: none
  - acquisition  # the fields of AcquisitionConfig and ReadOptions
  - training  # the fields of AugmentConfig, LossConfig and OptimizerConfig
  - model: learned_scalars
  - _self_
  - recipe: null

output: null  # outputs/train/<date and time>
resume: false  # continue from OUTPUT/last.ckpt
init: null  # start from this checkpoint's model and weights
real: false

data:
  root: null  # holds train/ and val/; null generates phantoms
  challenge: null  # singlecoil | multicoil, where the root holds both
  batch_size: 1
  workers: 0
  cache_mib: 1024  # decoded slices and coil maps, per process
  crops: []  # [[height, width], ...]: train on random crops of these sizes
  mask_kinds: []  # draw from these kinds, each with the settings in mask.*
  mask_files: []  # draw from these files
  val_slices: null  # per volume, evenly spread; null takes all

trainer:
  max_steps: null  # 2000 if max_time is null too
  max_time: null  # DD:HH:MM:SS
  validate_every: 200  # steps
  accelerator: cpu
  devices: 1
  num_nodes: 1
  precision: 32-true
  accumulate_grad_batches: 1
  gradient_clip_val: 1.0
  activation_checkpointing: false
