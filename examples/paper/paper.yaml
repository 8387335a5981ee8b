# A whole paper. What stands at the top holds for every figure.
model: model.py
schemes: [proposed, relaxation, quantised, random-phases, no-surface]
draws: 100
plot:
  labels:
    proposed: Proposed
    relaxation: SDR
    quantised: Proposed, 1 bit
    random-phases: Random phases
    no-surface: No surface
    power_dbm: Transmit power (dBm)
    elements: Elements $M$
    antennas: $N$
    rate: Mean rate (bit/s/Hz)
    history: Mean rate (bit/s/Hz)
    outage: Outage probability
    seconds: Time for a design (s)

figures:
  convergence:
    schemes: [proposed, quantised]
    sweep: {elements: [16, 32]}
    plot: {y: history, curves: elements, xlabel: Iteration, labels: {elements: $M$}}
  power:
    sweep: {power_dbm: 10:5:30}
  size:
    sweep: {elements: [4, 8, 16, 24, 32]}
  outage:
    schemes: [random-phases, no-surface]
    draws: 3000
    sweep: {power_dbm: 15:4:31, antennas: [1, 2]}
    formulas:
      random-phases: model.py:outage_with_random_phases
      no-surface: model.py:outage_without_surface
    plot: {y: outage, curves: antennas, yscale: log}
  times:  # for a table: hjdist export runs/paper/times --format tex
    schemes: [proposed, relaxation]
    metrics: [seconds]
    sweep: {elements: [8, 16, 32]}
    plot: {y: seconds, yscale: log}
