# The paper's outage probability by number of helpers. Its caption says 3 and 5, and its text 5 and 6.
# Like the paper, it shows one channel, and designs anew for each sampled estimate of it.
name: outage-vs-helpers
schemes: [robust-exact, robust, robust-sdr, robust-eqv, robust-no-jamming, non-robust]
draws: 1
error_samples: 1000
error_protocol: fixed-actual
figure: cdf
pr_dbm: 20
sweep:
  helpers: [3, 5, 6]
