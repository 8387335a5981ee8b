# How near does Gaussian randomisation come to the relaxation's upper bound, as the surface grows?
name: surface
model: surface.py:trial
schemes: [relaxation, randomised, random-phases]
draws: 50
sweep:
  elements: [5, 10, 20, 30, 40]
plot:
  labels:
    relaxation: Upper bound
    randomised: Gaussian randomisation
    random-phases: Random phases
    elements: Reflecting elements
    rate: Mean rate (bit/s/Hz)
