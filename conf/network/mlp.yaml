# A multilayer perceptron on the standardised state and inputs.
_target_: hybridfilt.MLP
hidden: 4       # the width of a layer, or a list of widths
activation: tanh
spread: 0.5     # of the first weights
