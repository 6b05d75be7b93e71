# sGS-ADMM with automatic scale, noise handling and stopping.
# Change a copy: DIR/model/NAME.yaml, with --config-dir DIR model=NAME. docs/api.md explains all keys.
defaults: [all_keys]

name: classical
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
trim_readout: true

stop_rel_err: null
stop_change: 0.01
stop_noise: 0.1

rules:
  maps_imply_coils: false
  least_noise_share: 0.25
