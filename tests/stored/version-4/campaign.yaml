format_version: 4
name: "study"
model: "inputs/model/ca2b1e8b18767274/link.py:trial"
schemes: ["optimal", "isotropic"]
data_files: []
draws: 2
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
  snr_db: [0.0, 10.0]
