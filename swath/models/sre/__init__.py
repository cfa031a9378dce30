"""Spatial random effects for exponential-family data (Sengupta and Cressie, 2013).

The model
---------
- K is structured by default, since one field cannot determine the paper's free K.
- The default priors scale with the data. Those of Appendix D, which the paper centres on the truth,
  are `paper_priors`. (D.8) misplaces a bracket, and is read as the variance of the log eigenvalues.
- The data are points anywhere, and not a lattice of small areas.
- The paper allows any exponential family and link. Here the gamma has no inverse link, and the
  negative binomial is an addition.
- Bisquares have a ring of centres outside the region. Every wavelet of a resolution is kept, where
  the paper chooses 94, and `standardise` centres them as well as scaling them. A `swath.Basis` can
  lack the ring, or `select` functions.
- In time, as section 7 proposes, each weight follows its own past. No free matrix mixes them.
- Section 7's fine-scale term with spatial dependence is not offered: `swath.MRAModel` has
  dependence at every scale.

Fitting
-------
- The Laplace approximation is over the basis weights alone. The fine-scale terms are integrated out
  by quadrature.
- EM maximises the likelihood times the priors, on the unconstrained scale, which keeps the
  estimates finite for separated data.
- The paper takes one M-step, (31) and (32), for each E-step, and has no stopping rule. Here the
  coefficients move with the mode, and the other parameters go to where repeated steps on one
  expansion would take them. An unstructured K takes the step (31).
- The starting K of (39) is scaled up. As printed it has r/n of the variance that (38) intends, and
  EM does not recover.
- The gamma shape is estimated with the spatial model, and not taken from the GLM.
- The sampler is not the paper's Gibbs sampler with random-walk steps, which is in
  `paper_replications/sre_gibbs.py`. "inla" is an addition.
"""

from swath.models.sre.model import SREModel

__all__ = ["SREModel"]
