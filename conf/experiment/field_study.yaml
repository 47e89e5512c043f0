# @package _global_
job:
  function: hybridfilt.experiments.studies.field.run
  summary: Kadochnikova and Kadirkamanathan's study of a potential field learned from switching agents
  takes_file: false
  unused: [horizon, fit_fraction]
runs: 50
agents: 100
steps: 100
method:
  iterations: 40  # of EM
  samples: 4      # the draws of importance sampling at each step
