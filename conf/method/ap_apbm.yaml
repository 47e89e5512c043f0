# Physics and a network that sees the past estimates.
name: ap_apbm
history: approximate
lags: null              # how many rows back the network sees: by default 40 of a velocity, or else 2
hidden: 4               # the network's hidden units
pull: 0.0               # of the weights towards the physics (lambda)
