# The paper's secrecy rate against the relay's power, with perfect CSI.
name: rate-vs-pr
schemes: [optimal, structured, zero-forcing, isotropic, no-jamming]
draws: 500
ps_dbm: 30
sweep:
  pr_dbm: {from: 0, to: 30, step: 5}
  antennas: [3, 5]
