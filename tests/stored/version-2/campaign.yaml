format_version: 2
name: "version-2"
model: "inputs/model/eed3465b61ca7fa3/wiretap.py:trial"
schemes: ["sdp", "zero-forcing", "matched"]
draws: 3
seed: 0
outage: [0.03, 0.05, 0.2, 0.3]
outage_rates: [1.0, 2.0, 3.0]
target_interval: null
max_draws: 100000
figure: auto
solve_timeout_s: null
antennas: 3
eve_gain_db: 0.0
sweep:
  snr_db: [0.0, 10.0]
