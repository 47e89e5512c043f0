# Arguments of Lightning's Trainer. Those not listed can be set too. null leaves the choice to the job.
accelerator: cpu
devices: 1
strategy: auto
num_nodes: 1
precision: null  # 64; or 32, to train in float32
logger: null     # {_target_: ...} or a list of them, beside TensorBoard; false for no log at all
callbacks: null  # {_target_: ...} or a list of them; each stage of training gets new ones
max_epochs: null
max_steps: null
max_time: null
gradient_clip_val: null
log_every_n_steps: null
enable_progress_bar: null  # null shows it on a terminal
