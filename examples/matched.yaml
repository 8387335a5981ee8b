# The example scheme beside the optimum, on the same draws.
name: matched
schemes: [optimal, no-jamming, matched.py:matched]
draws: 500
sweep:
  ps_dbm: 0:10:40
