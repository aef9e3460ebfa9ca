"""Step-MPPI beside fair baselines: its control quality, also in a changed world, and its latency.

The words that this package uses:

- A *system* is the car, the quadruped or the traffic network.
- A *method* is a way to control it, such as Step-MPPI, DPC (differentiable predictive control, in
  which the network's output is applied directly) or full-horizon MPPI.
- A *case* is a set of conditions. The case "paper" is that of the Step-MPPI paper. The others are
  *shifts*: changes of the plant that training did not cover.
- An *episode* is one lap, walk or rush hour, and a *trial* is the episodes of one method on one
  case with one seed.

`command` runs it all. `policies` provides the bundles, `quality` and `latency` measure, and
`presentation` writes the page.
"""
