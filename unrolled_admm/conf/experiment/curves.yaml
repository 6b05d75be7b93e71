# PSNR, RLNE and RelErr of the phantom, against iterations and time.
name: curves
models: [paper_2sfppa, paper_sgs, paper_generalized]
images: [phantom]  # input=PATH replaces them
size: 256  # of the built-in images
real: true
noise: 0.0
iterations: 300
tolerances: []
stop_rlne: 5.0e-3
cases:
  radial17: {mask: {kind: radial, lines: 17}}
