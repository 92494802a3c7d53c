"""Pilot fit, repartition, nested sampling and its checks. Knows no astronomy.

docs/method.md has the equations. A small problem takes these steps, and `large` has its own first
three.

1. `pilot` climbs to the peaks, from the prior's middle and from six wider starts. Six find a basin
   that holds a third of them nine times in ten, and each further peak brings eight more.
2. `targets` integrates θ by Laplace's method, so that only h is sampled. With no h, the sampler
   takes the least Gaussian directions of θ, each bent by `axes`.
3. `emulation` trains a surrogate for that target, and `annealing` finds a mixture q near it.
4. `importance` makes the exact draws. If their weights are uneven, or show skewed gains, `attempts`
   goes on to one surrogate for all of h, and then to a new mode of θ at every point.
5. `evidence` runs the sampler until q is compressed by 2 nats more than the posterior needs.
"""
