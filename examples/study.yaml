# How much should the relay let leak to Eve? Only `limited` takes `leak`, so the others are computed once.
name: study
channels: study.py:fading
correlation: 0.8
schemes: [optimal, study.py:limited, study.py:random_beam]
metrics: [eve_rate]
draws: 100
pr_dbm: -5
sweep:
  leak: [0.01, 0.05, 0.1, 0.2, 0.3, 0.5]
plot:
  labels: {limited: Proposed, random_beam: Random beam, optimal: Optimum}
  xlabel: 'Allowed leak to Eve, $\epsilon$'
