# Layers whose step lengths and regularisation parameters are trained. These are their first values.
# Change a copy: DIR/model/NAME.yaml, with --config-dir DIR model=NAME. docs/api.md explains all keys.
defaults: [all_keys]

name: learned_scalars
layers: 10
sigma: 0.03
sigma_rule: false
tau2: 1.0
tau3: 1.0

mu: 1.0  # the weight of the total variation
lam: 2.0  # the weight of the wavelet's detail bands
lam_lowpass: 0.6
gamma: 0.0005
noise_gain: 0.5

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
  mu: per_layer
  lam: per_layer
  gamma: per_layer
  noise_gain: per_layer

rules:
  maps_imply_coils: false
  least_noise_share: 0.25
