# The phantom after 100 iterations, with its 10× error maps.
name: phantom
models: [paper_2sfppa, paper_sgs, paper_generalized]
images: [phantom]  # input=PATH replaces them
size: 256  # of the built-in images
real: true
noise: 0.0
iterations: 100
tolerances: []
stop_rlne: null
cases:
  radial17: {mask: {kind: radial, lines: 17}}
