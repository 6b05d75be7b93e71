# Layers with a learned W, and a CNN that chooses mu and lam at each pixel.
# Change a copy: DIR/model/NAME.yaml, with --config-dir DIR model=NAME. docs/api.md explains all keys.
defaults: [all_keys]

name: learned_regularizer
layers: 12
sigma: 0.04
sigma_rule: false
tau2: 1.0
tau3: 1.0
tau: 1.3

mu: 1.0
lam: 1.0
lam_lowpass: 0.1
regularizer:
  filters: 12
  size: 5  # the side of each filter
  width: 32  # the channels of the CNN
  depth: 2
  renew_every: 2  # the layers between two runs of the CNN
  name: cnn
  options: {}  # for a weight model of your own
  aliasing_every: null

data_term: auto  # a penalty that depends on the noise level
coil_noise: 0.009
normalise: true
start: least_squares
final_projection: true
restore_samples: true  # data consistency, with several coils

learn:  # fixed, shared or per_layer
  sigma: per_layer
  tau1: per_layer
  tau2: per_layer
  tau3: per_layer
  tau: per_layer
  rho: per_layer
  mu: shared
  lam: shared
  gamma: shared
  noise_gain: shared

rules:
  maps_imply_coils: false
  least_noise_share: 0.25
