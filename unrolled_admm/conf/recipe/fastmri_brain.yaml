# @package _global_
# fastmri_knee for fastMRI's multi-coil brains, which have equispaced masks. It has not been run on the real data.
defaults:
  - fastmri_knee
  - override /mask: equispaced_fraction
  - _self_

data:
  val_slices: 1
