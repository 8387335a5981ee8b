# A design for the outage rate beside those for the worst case, on the channel of outage-vs-pr.
name: outage-designs
schemes: [robust-outage, robust-exact, robust, non-robust]
draws: 1
error_samples: 1000
error_protocol: fixed-actual
figure: outage
outage: [0.05]
outage_target: 0.05
sweep:
  pr_dbm: {from: 0, to: 30, step: 5}
