# @package _global_
job:
  function: hybridfilt.experiments.jobs.train.run
  summary: Train one hybrid model on many tracks, and score it on tracks that it never saw
  takes_parts: true
  unused: [fit_fraction, chunk_size]
  unused_with_file: [simulation]

data:
  test: null        # a second file, to simulate from its inputs and its first `warm_up` measurements
  test_columns:     # where its columns have other names than in data.columns
    position: null
    measurement: null
    input: null

held_out: null      # the share of the tracks that is only scored, or of each end if under 5; null is 0.2, or 0 with data.test
validation: 0.2     # the share that decides when to stop, and whether to keep the network
warm_up: 4          # the rows of a track that only start the filter

code: null          # a Python file or a folder that _target_ may name; the working folder is searched too
model: null         # a model.safetensors to go on training
parts: null         # your own parts of that model, as {NAME: {_target_: ...}}
prior:              # the state at a track's first row; null is a vague belief that covers the data
  mean: null
  variance: null

encoder: null       # {_target_: ...}; null standardises the state and the inputs
decoder: null       # {_target_: ...}; null makes the output an acceleration, or else a rate of change
hidden: null        # the widths of the built-in network's layers; null is [32], or [16] for a simulation
activation: null    # of those layers: tanh, relu or silu; null is tanh
hidden_states: 0    # further states, which only the network drives and reads
lags: 1             # how many states the network sees
memory: 0           # above 0, the network is a GRU with this many components of memory
position: true      # whether the network sees the position, which ties the model to the file's origin

learn: []           # further settings to learn, such as physics.damping; parameters and noise levels are learned anyway
freeze: []          # what to leave as it is, such as sensor.noise, physics.* or network

training:
  loss: forecast    # forecast: the errors 1 to `horizon` rows ahead; likelihood: the filter's own; or simulation
  optimizer: auto   # adam, levenberg_marquardt or {_target_: ...}; auto takes the second for simulations and state-space models
  schedule: cosine  # of the learning rates: cosine, constant or {_target_: ...}
  filter: cubature  # a name from the group filter, which the key filter also sets
  window: null      # the rows that a gradient reaches back; null is 12, or for a simulation as many as help
  batch: 64         # windows in a step
  steps: 10         # steps in an epoch
  physics_epochs: 8   # for the physics alone
  epochs: 20        # then for the physics and the network together
  patience: 8       # epochs without a better validation loss before stopping
  rate: 0.02        # Adam's first learning rate, for the network
  physics_rate: 0.1 # the same for the physics, as a share of each parameter's size
  weight_decay: 0.01  # of the network

simulation:         # the flights that stand in for a file
  flights: 100
  rows: 60
  bounce: 0.0       # above 0, the restitution of a floor
