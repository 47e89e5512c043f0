# @package _global_
job:
  function: hybridfilt.experiments.studies.delayed_control.run
  summary: APBM, AG-APBM and AP-APBM on a target under delayed feedback
  takes_file: false
  trains: false
  unused: [horizon, fit_fraction]
runs: 200
steps: 500
methods: null             # a list, to run only these beside physics
method:
  lags: 5                 # the states that AG-APBM and AP-APBM give the network
  hidden: 5               # the network's hidden units
  gates: true             # whether the weights of the physics and the network are learned too
  pull: 0.05              # towards the physics (lambda)
  weight_variance: 0.01
  weight_noise: 1.0e-6
