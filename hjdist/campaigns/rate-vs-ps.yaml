# The paper's secrecy rate against Alice's power, with perfect CSI.
name: rate-vs-ps
schemes: [optimal, structured, zero-forcing, isotropic, no-jamming]
draws: 500
pr_dbm: 10
sweep:
  ps_dbm: {from: 0, to: 30, step: 5}
  antennas: [3, 5]
