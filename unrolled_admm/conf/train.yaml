# See docs/training.md.
defaults:
  - mask: none
  - trajectory: none
  - acquisition  # the fields of AcquisitionConfig and ReadOptions
  - training  # the fields of DataConfig, AugmentConfig, LossConfig and OptimizerConfig
  - model: learned_scalars
  - _self_
  - recipe: null

output: null  # outputs/train/<date and time>
resume: false  # continue from OUTPUT/last.ckpt
init: null  # start from this checkpoint's model and weights
grow: false  # let model.* add layers or parts to that model
real: false
objective: supervised  # or self_supervised, for scans without a reference
logger: tensorboard  # or csv, wandb, mlflow, or a list of them

early_stopping:
  patience: null  # validations without a gain; null never stops early
  min_delta: 0.0  # dB

trainer:  # also any other argument of Lightning's Trainer that is a plain value
  max_steps: null  # 2000 if there is no other limit
  max_epochs: null
  max_time: null  # DD:HH:MM:SS
  validate_every: 200  # steps; null follows Lightning's epochs
  accelerator: cpu
  devices: 1
  num_nodes: 1
  precision: 32-true
  accumulate_grad_batches: 1
  gradient_clip_val: 1.0
  activation_checkpointing: false
