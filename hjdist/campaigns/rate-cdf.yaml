# The paper's CDFs of the secrecy rate under channel errors.
# Like the paper, it shows one channel, and designs anew for each sampled estimate of it.
name: rate-cdf
schemes: [robust-exact, robust, robust-sdr, robust-eqv, robust-no-jamming, non-robust]
draws: 1
error_samples: 1000
error_protocol: fixed-actual
figure: cdf
pr_dbm: 20
error_legitimate: 2%
