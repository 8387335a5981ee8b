format_version: 3
name: "clash"
model: "inputs/model/8e6002a25bec3cbc/clash.py:trial"
schemes: ["default"]
data_files: []
draws: 2
seed: 0
outage: [0.03, 0.05, 0.2, 0.3]
outage_rates: [1.0, 2.0, 3.0]
target_interval: null
max_draws: 100000
figure: auto
plot: null
solve_timeout_s: null
cpus_per_task: 1
memory_per_task_gb: null
target_events: 5
sweep:
  requirements: [1.0, 2.0]
