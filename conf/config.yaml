# Keys that every experiment has. An experiment's file sets its own defaults for them, and may add keys.
defaults:
  - _self_
  - data: default
  - trainer: default
  - method: null
  - physics: null
  - sensor: null
  - network: default
  - filter: null
  - experiment: track
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

job:
  function: ???     # the dotted name of run(config, context) -> Outcome
  summary: ""       # one line for --help
  takes_file: true  # false for a study, which simulates its data
  takes_parts: false  # true for a job that takes physics, sensor, network and filter
  trains: true      # false for a job with no epochs, which refuses trainer.max_epochs and its like
  unused: []        # common keys that have no effect in this job, and are refused
  unused_with_file: []
  unused_without_file: []

# Each is a name from its group, or {_target_: ...}; null is the job's own choice.
physics: null
sensor: null
filter: null

horizon: 5          # rows to forecast ahead
fit_fraction: 0.5   # the leading share of each track that may tune settings; scores come from the rest
seed: 0             # the same in all jobs of a sweep, unless it is swept
runs: null          # studies: the number of simulated runs
variant: null       # studies: the setting
chunk_size: null    # the most runs or tracks to work on at once; null is all that fit
objective: null     # METHOD.METRIC for a sweeper to minimise, or -METHOD.METRIC; null is a validation score
overwrite: false    # replace an earlier run in the same folder
resume: false       # continue an interrupted run in the same folder

hydra:
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  sweep:
    dir: ${hydra.run.dir}
    subdir: ${hydra.job.num}
  # Hydra would write its copy of the settings before the folder is known to be free.
  output_subdir: null
