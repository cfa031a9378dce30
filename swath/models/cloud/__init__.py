"""The cloud-mask model of Sengupta, Cressie and others (2016).

The model
---------
- The paper's K is unstructured, and its coarsest functions are covariates. Here both are options.
- It has 12 + 34 + 102 bisquares on a quad-tree, with great-arc distance. Here they lie on square
  lattices with a ring outside, 16 + 36 + 100 on a square scene, with chordal distance. (10) is read
  as (1 - (d/w)²)².
- Of section 7's proposals, downscaling is offered under `field="mra"`. Space and time, and fusion
  with other instruments, are not.

Fitting
-------
- The paper's Laplace approximation is over the fine-scale terms too, which is biased for
  near-binary data. Here it is over the basis weights alone. A pixel's likelihood is linear in p, so
  the integral over its fine-scale term is one smooth function, which is tabulated.
- Its EM treats the states as missing data, and updates by (9). Here the states are summed out, and
  EM is that of `swath.SREModel`, which maximises the likelihood times the priors.
- It plugs in every parameter. Here intervals for p also carry the doubt about `fine_scale_sd`.
  "inla" and "bhm" are additions; with an unstructured K, "bhm" has the Givens prior that section 7
  suggests.
- It samples states, weights and fine-scale terms by Gibbs steps. Here the weights move as in
  `swath.SREModel`, and states and fine-scale terms are drawn exactly given them.

Cloud fraction
--------------
- The EB estimator (21) counts drawn states. Here it averages their chances, which has less Monte
  Carlo noise.
- The PI estimator (13) needs a value at every pixel. Here it is the share among the pixels that
  have one.
"""

from swath.models.cloud.model import CloudModel

__all__ = ["CloudModel"]
