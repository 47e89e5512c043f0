# Physics and a network that sees the newest state alone.
name: apbm
history: approximate
lags: 1
hidden: 4               # the network's hidden units
pull: 0.0               # of the weights towards the physics (lambda)
