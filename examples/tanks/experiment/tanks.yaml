# @package _global_
defaults:
  - train

code: examples/tanks/tanks.py
physics:
  _target_: tanks.Tanks
sensor:
  _target_: tanks.LevelSensor
prior:
  mean: [5.0, 5.0]
  variance: [1.0, 4.0]

data:
  dt: 4.0
  columns: {track: none, time: none, measurement: [yEst], input: [uEst]}
  test: ${data.path}   # the benchmark has both records in one file
  test_columns: {measurement: [yVal], input: [uVal]}

warm_up: 1             # the simulation starts from the first level alone
learn: [prior.mean]    # both records start alike, and one level says nothing of the upper tank

# The record overflows only twice, and both times count, so all of it trains. In place of early stopping, a small
# network and its weight decay were chosen by cross-validation within this record.
validation: 0.0
hidden: [6]
training:
  loss: simulation
  weight_decay: 10.0
  physics_epochs: 4
  epochs: 4
