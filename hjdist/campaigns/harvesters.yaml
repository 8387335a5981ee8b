# Three harvesters against Alice's power. Three Eves collude, so the relay cannot null them and the helpers matter.
# The table is an efficiency of one half from an input of -5 dBm, which saturates at 5 dBm.
name: harvesters
schemes: [optimal, no-jamming]
draws: 200
eves: 3
eves_collude: true
metrics: [harvested_power_w]
sweep:
  ps_dbm: {from: 20, to: 50, step: 5}
  harvester: [linear, logistic, "-5:-8 5:2"]
