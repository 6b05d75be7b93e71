# The paper's generalized ADMM.
# Change a copy: DIR/model/NAME.yaml, with --config-dir DIR model=NAME. docs/api.md explains all keys.
defaults: [all_keys]

name: paper_generalized
algorithm: generalized
rho: 1.4  # the relaxation factor
sigma: 0.005
sigma_rule: true  # sigma changes after each iteration
mu: 3.0  # the weight of the total variation
lam: 0.5  # the weight of the wavelet's detail bands
wavelet: haar
data_term: equality
stop_rel_err: 0.0001

rules:
  maps_imply_coils: false
  least_noise_share: 0.25
