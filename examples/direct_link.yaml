# Eve also hears Alice directly. The redesign is a good design for that system, not a proven optimum.
name: direct-link
model: direct_link.py:trial
schemes: [redesigned, original]
draws: 1000
sweep:
  direct_snr_db: -10:5:20
plot:
  labels:
    redesigned: Best on a grid of caps
    original: Optimal without the direct link
    direct_snr_db: Mean SNR of the direct link (dB)
    secrecy_rate: Mean secrecy rate (bit/s/Hz)
