# The paper's outage rate against the relay's power.
# Like the paper, it shows one channel, and designs anew for each sampled estimate of it.
name: outage-vs-pr
schemes: [robust-exact, robust, robust-sdr, robust-eqv, robust-no-jamming, non-robust]
draws: 1
error_samples: 1000
error_protocol: fixed-actual
figure: outage
outage: [0.05, 0.2]
sweep:
  pr_dbm: {from: 0, to: 30, step: 5}
