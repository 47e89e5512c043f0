# An IMM over levels of sensor noise.
name: noise_bank
stay: 0.95              # the probability of staying in a mode for one row
scales: [0.25, 1, 4, 16, 64, 256]  # multiples of the tuned sensor variance
