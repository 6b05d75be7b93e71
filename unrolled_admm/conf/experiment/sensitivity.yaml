# Table 1 again, under details that the paper leaves open.
name: sensitivity
models: [paper_2sfppa, paper_sgs, paper_generalized]
images: [phantom]  # input=PATH replaces them
size: 256  # of the built-in images
real: true
noise: 0.0
iterations: 3000
tolerances: [1.0e-2, 1.0e-3, 1.0e-4]
stop_rlne: 1.0e-4
cases:
  mirrored: {mask: {kind: radial, lines: 17}, mirror: true}
  transposed: {mask: {kind: radial, lines: 17}, transpose: true}
  radial18: {mask: {kind: radial, lines: 18}}
  lambda1: {mask: {kind: radial, lines: 17}, model: {lam: 1.0}}
