# An IMM over robust filters with four adaptive factors.
name: mafimme
stay: 0.9               # the probability of staying in a mode for one row
uncertainty: 0.01       # the share by which a step's displacement may be wrong
