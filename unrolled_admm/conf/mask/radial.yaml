# The paper's pseudo-radial lines. `lines` replaces `rate`, which replaces `acceleration`.
kind: radial
acceleration: 4
rate: null
lines: null
rotate: false
seed: null
