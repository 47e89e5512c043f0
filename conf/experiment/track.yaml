# @package _global_
defaults:
  - override /method: ap_apbm
job:
  function: hybridfilt.experiments.jobs.track.run
  summary: Filter and forecast tracks, learning their dynamics online (the default)
  takes_parts: true
  trains: false
  unused: [chunk_size]
  unused_without_file: [data]
lead: null              # in place of horizon, a fixed time to forecast ahead
prior:                  # the state at a track's first row; null starts from its first measurements
  mean: null
  variance: null
screen_outliers: true   # set aside rows that lie far off the track
model: null             # a model.safetensors or tracker.safetensors to start from
code: null              # a Python file or folder that _target_ may name
parts: null             # your own parts of a saved model, as {NAME: {_target_: ...}}
