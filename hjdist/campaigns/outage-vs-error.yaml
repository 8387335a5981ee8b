# The paper's outage rate against the error ratio of Eve's channels.
# Like the paper, it shows one channel, and designs anew for each sampled estimate of it.
name: outage-vs-error
schemes: [robust-exact, robust, robust-sdr, robust-eqv, robust-no-jamming, non-robust]
draws: 1
error_samples: 1000
error_protocol: fixed-actual
figure: outage
outage: [0.2, 0.3]
pr_dbm: 30
sweep:
  error_eve: [0.01, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3]
