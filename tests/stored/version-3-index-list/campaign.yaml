format_version: 3
name: "with_list"
model: "inputs/model/23c6dd6afae0f8df/steps.py:with_list"
schemes: ["default"]
data_files: []
draws: 3
seed: 0
outage: [0.03, 0.05, 0.2, 0.3]
outage_rates: [1.0, 2.0, 3.0]
target_interval: null
target_events: null
max_draws: 100000
figure: auto
plot: null
solve_timeout_s: null
requirements: []
cpus_per_task: 1
memory_per_task_gb: null
sweep:
  index: [5, 7]
