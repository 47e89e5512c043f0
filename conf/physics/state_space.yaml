# For experiment=train, when you have no equations: a linear state-space model that is found in the data.
_target_: hybridfilt.learning.catalog.state_space
order: null         # the number of states; null chooses it on the validation rows
feedthrough: null   # whether a row's input acts on that row's outputs; null lets the data decide
integrated: null    # the outputs that add up their changes, such as [position]; null lets the data decide
