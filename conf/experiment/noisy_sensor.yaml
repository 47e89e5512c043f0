# @package _global_
job:
  function: hybridfilt.experiments.studies.noisy_sensor.run
  summary: MAFIMME and the noise bank under a sensor with bad spells; with a file, 3-step prediction on that track
  trains: false
  unused_with_file: [runs, steps, levels, long_steps]
  unused_without_file: [horizon, fit_fraction, bursts, data]
factors: default                          # or paper: the Huber and RMA factors nearest to its Table 1
runs: 500                                 # without a file
steps: 100                                # without a file
levels: [1, 5, 10, 20, 30, 50, 75, 100]   # without a file: each step's variance is uniform from 1 to this
long_steps: 1000000                       # without a file: of the one run of the paper's figure 3; 0 for none
horizon: 3                                # with a file
bursts:                                   # with a file: the noise that is added after the leading part
  runs: 8                                 # each with other bursts
  share: 0.2                              # of the rows
  rows: 30                                # of one burst
  size: 3.0                               # the standard deviation, in forecast errors of the tuned physics
