# A noisy complex 256×256 brain image with 18.11 % radial sampling.
name: brain256
models: [paper_2sfppa, paper_sgs, paper_generalized]
images: [head]  # input=PATH replaces them
size: 256  # of the built-in images
real: false
noise: 0.005
iterations: 40
tolerances: []
stop_rlne: null
cases:
  radial: {mask: {kind: radial, rate: 0.1811}}
