"""Rain from several satellites (Chakraborty and others).

The model
---------
- π is the probability of no rain in (3.1), and of rain in 4.3. `p_rain` is of rain.
- (4.1) has one noise variance. Here each sensor has its own: on IMERG they differ by a factor of
  more than 2.
- (3.2) and (3.4) take Y and the inputs as they come. Here Y is less `centre`, and the inputs have
  unit width, so that the priors suit any units.
- A spline of (3.4) goes on past the data. Here it stays level there.
- Each surface may have its own trend, Poisson mean and order in the paper, which fits only a
  constant. Here the two share those settings, and the trend has the prior of the paper's constant.
- Section 3 takes great circles for any correlation, whose κ may hold a smoothness. Here all but the
  exponential take chords, and the smoothness is chosen, not learned. Distinct points have a
  correlation of at most 1 - 10⁻⁶.
- 5.2 does not say how its 100 knots are placed. Here it is by k-means.

The priors
----------
- 4.2 prints the prior of the terms as the number of sets, where it is the reciprocal. It makes
  k - 1 Poisson in one place and k + 1 in another. Here it is k - 1, the `_count` variables.
- Kinds of term are equally likely in 4.2, and orders in 5.2, and a prior may make high orders rare.
  Here kinds are equally likely, up to a strict bound on the order.
- A knot is at a random data point in 4.2. Here it is at a random distinct value, so that ties do
  not weigh.
- The paper has N(0, 100) for coefficients and InverseGamma(2, 4) for variances. Here priors are on
  sds, and those of the weights are bounded: without a bound, huge terms cancel over the data and
  the expected rate explodes in dry corners.
- The rate's weights have the sd σ_y τ_y in 4.2. Here their sd is independent of `process_sd`.
- The range is uniform on evenly spaced values in 5.2. Here it is lognormal, on 48 values evenly
  spaced in its logarithm.

The results
-----------
- 4.3 and Figures 5 to 7 give point estimates, 90% sets and exp μ_y. Here `potential` is a median,
  since a few draws lead its mean; intervals are 95% by default; and the spline is μ_y itself.
- 5.1 fits simulated responses directly. Here they are fitted as log rain that is never zero. For
  its splines with white noise, use `swath.MARS` with `pm.Normal`.

The sampler
-----------
The paper runs one Gibbs chain of 15,000 draws, with auxiliary variables and one jump to an
iteration. Here Y and the probit's auxiliary variables are integrated out at each site: the amounts
are conjugate, and the one-dimensional integral that remains is tabulated. An iteration has four
kinds of move.

Scales
    Steps the range, and trades the process's fine-scale variance with the noise. Weights that the
    data leave free are rescaled to suit.
Weights
    Moves all the weights and scalars by Hamiltonian dynamics, under the Fisher information.
Reselection
    Adds candidates to a spline's terms, nine to a term, and makes thousands of jumps among them
    under a normal approximation. The true density accepts or refuses the result. On dense data one
    shape has several sets of terms, which differ in a few at once, and single jumps rarely pass
    between them.
Jumps
    Births, deaths and changes of one term. Each shifts every other weight to compensate, which for
    a normal posterior is the same as integrating them out.

Four in five new terms are proposed near terms that some chain has held, since dense data fix a knot
too closely for draws from the prior to find it. These proposals go on learning from all the draws,
ever more rarely. Chains share nothing else.
"""

from swath.models.rain.model import RainModel

__all__ = ["RainModel"]
