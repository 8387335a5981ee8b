# The six figures of the harvest-and-jam paper. Each is also a campaign of its own.
name: reproduce
figures:
  rate-vs-ps: rate-vs-ps.yaml
  rate-vs-pr: rate-vs-pr.yaml
  rate-cdf: rate-cdf.yaml
  outage-vs-helpers: outage-vs-helpers.yaml
  outage-vs-error: outage-vs-error.yaml
  outage-vs-pr: outage-vs-pr.yaml
