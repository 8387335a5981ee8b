format_version: 3
name: "version-3"
model: "inputs/model/91687cd8199cd651/model.py:trial"
schemes: ["default"]
data_files: []
draws: 6
seed: 0
outage: [0.03, 0.05, 0.2, 0.3]
outage_rates: [1.0, 2.0, 3.0]
target_interval: null
target_events: null
max_draws: 100000
figure: auto
plot: null
solve_timeout_s: null
requirements: ["numpy"]
cpus_per_task: 1
memory_per_task_gb: null
sweep:
  snr_db: [0.0, 10.0]
