# The optimiser's settings, by Bayesian search.
name: optimiser
method: bayes
run_cap: 20
metric: {name: val_log_score, goal: minimize}
command: [exframe, fit, --config, demo, --wandb, --config, "${args_json}"]
parameters:
  model.learning_rate:
    distribution: log_uniform_values
    min: 0.0001
    max: 0.01
  model.weight_decay:
    distribution: log_uniform_values
    min: 0.001
    max: 1.0
  data.batch_size:
    distribution: q_log_uniform_values
    min: 64
    max: 512
    q: 32
