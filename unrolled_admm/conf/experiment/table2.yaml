# Table 2: noisy complex images with Cartesian and 2-D random sampling.
name: table2
models: [paper_2sfppa, paper_sgs, paper_generalized]
images: [phantom, head]  # input=PATH replaces them
size: 256  # of the built-in images
real: false
noise: 0.005
iterations: 40
tolerances: []
stop_rlne: null
cases:
  cartesian: {mask: {kind: cartesian, rate: 0.3281, seed: 0}}
  random_2d: {mask: {kind: random_2d, rate: 0.3, seed: 0}}
