# Physics and a network that sees past states, which stay in the filter's state.
name: ag_apbm
history: augmented
lags: null              # how many rows back the network sees: by default 5 of a velocity, or else 2
hidden: 4               # the network's hidden units
pull: 0.0               # of the weights towards the physics (lambda)
