# Table 1: the iterations that bring the phantom's RLNE below each tolerance.
name: table1
models: [paper_2sfppa, paper_sgs, paper_generalized]
images: [phantom]  # input=PATH replaces them
size: 256  # of the built-in images
real: true
noise: 0.0
iterations: 3000
tolerances: [1.0e-2, 1.0e-3, 1.0e-4]
stop_rlne: 1.0e-4
cases:
  radial17: {mask: {kind: radial, lines: 17}}
