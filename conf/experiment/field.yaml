# @package _global_
job:
  function: hybridfilt.experiments.jobs.field.run
  summary: Find the field that draws tracked cells, its source, and when each follows it, wanders or rests
  unused: [horizon, fit_fraction, chunk_size]
# Nothing here needs setting.
conditions: null   # to compare: the name of a column, or files, as {wounded: a.csv, control: b.csv} or [a.csv,b.csv]
background: null   # a picture to draw the maps on; with conditions also one for each, as {wounded: a.tif}
pixel_size: null   # the width of its pixels in the tracks' units; 1 if the tracks state no unit
y_direction: null  # down or up: which way y grows on the maps; down with a picture, and up without
# A level that is given, in the file's units, is frozen; null is learned.
method:
  modes: [responsive, diffusing, stationary]  # any number of these kinds
  damping: null       # a number, or a list with a number or null for each mode
  noise: null         # likewise
  sensor_noise: null  # the variance of a measured coordinate
  transitions: null   # a matrix, or the probability of staying in a mode for one frame
  resolution: null    # spline intervals along the longest axis
  samples: 0          # 0 for the mean-field E-step, or the draws of importance sampling
  iterations: 30      # the most iterations of EM
