# What robust-exact gains over the paper's designs, across channels, at the settings of rate-cdf.
# Each draw is an estimate with one design, which is then judged on actual channels sampled around it.
name: robust-gain
schemes: [robust-exact, robust, robust-sdr, robust-eqv, robust-no-jamming, non-robust]
draws: 500
error_samples: 200
error_protocol: fixed-estimate
figure: cdf
pr_dbm: 20
error_legitimate: 2%
sweep:
  los_norm: [total, per-antenna]
