# See docs/training.md.
defaults:
  - acquisition
  - model: learned_scalars
  - _self_
  - recipe: null

output: null  # outputs/train/<date and time>
resume: false  # continue from OUTPUT/last.ckpt
init: null  # start from this checkpoint's model and weights
real: false

data:
  root: null  # holds train/ and val/; null generates phantoms
  batch_size: 1
  workers: 0
  cache_mib: 1024  # decoded slices and coil maps, per process
  crops: []  # [[height, width], ...]: train on random crops of these sizes
  mask_kinds: []  # draw from these kinds, each with the settings in mask.*
  mask_files: []  # draw from these files
  val_slices: null  # per volume, evenly spread; null takes all

augment:  # each is the share of samples that get it
  flip: 0.0
  transpose: 0.0
  affine: 0.0
  contrast: 0.0
  texture: 0.0
  spots: 0.0
  phase: 0.0
  coils: 0.0
  scan_noise: 0.0
  input_noise: 0.0

loss:
  l1: 1.0
  mse: 0.0
  ssim: 0.0
  log_mse: 0.0
  complex: 0.0  # the share of l1, mse and log_mse that compares complex images, where the phase is known
  settled: 0.0  # the weight of the same loss after `tail` frozen iterations
  tail: [10, 30]
  tail_from: 0.0  # the share of the run that passes first

optimizer:
  lr: 0.004  # for the regulariser
  scalar_lr: 0.03
  warmup_steps: 20
  weight_decay: 0.15  # on its filters and convolutions
  feedback: 0.5  # the share of the gradient that passes from its maps back into the image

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
