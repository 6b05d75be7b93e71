# A noisy complex 512×512 brain image with 9.31 % radial sampling.
name: brain512
models: [paper_2sfppa, paper_sgs, paper_generalized]
images: [head]  # input=PATH replaces them
size: 512  # of the built-in images
real: false
noise: 0.005
iterations: 40
tolerances: []
stop_rlne: null
cases:
  radial: {mask: {kind: radial, rate: 0.0931}}
