# @package _global_
job:
  function: hybridfilt.experiments.studies.ball.run
  summary: A particle filter that learns a ball's noise levels, beside an IMM; variant is known, mistuned or soccer
  takes_file: false
  trains: false
  unused: [horizon, fit_fraction]
variant: mistuned
runs: 40
steps: null                       # of a run: 40, and 80 for soccer
counts: [500, 1000, 2000, 4000]   # mistuned: further particle counts to try for `particle`
kalman_counts: [30, 100]          # and for `rao_blackwell`
long_steps: 2000                  # mistuned: the steps of the runs that test the intervals; 0 for none
method:
  particles: 3000
  kalman_particles: 300           # of `rao_blackwell`
  proposal: auxiliary             # of `particle`; or bootstrap
  # The rest are for learning, which variant=known does not do.
  kernel: leading_mode            # of `particle`, as in the paper; or preserving
  discount: 0.98
  spread: 2.0                     # the prior standard deviation of each log variance
