"""The mass-balanced tree of Huang, Cressie and Gabrosek (2000).

The model
---------
- 2.1 starts from vector states, with any matrices linking child to parent and datum to state. Only
  the univariate models of section 3 are here.
- 3.2 defines the homogeneous model for equal areas and equal numbers of children. Here it extends
  to any, by conditioning on mass balance.
- 3.4 takes the heterogeneous covariance from (31), in an appendix that the preprint lacks. The one
  here is derived by conditioning. It meets the spline when no child's area² × var(w) exceeds its
  siblings' sum, as on the paper's grid. Otherwise that child's variance is lowered, mass balance
  holds, and the fit warns.
- 4.1 does not say what the spline is below its last knot. Its last piece is continued.
- 4.2 predicts with the heterogeneous model. The default here is the homogeneous one, which has the
  higher likelihood on ozone: the spline makes polar cells too smooth.
- 5 suggests shifted trees, with no variances; `shifts` gives both. Its autoregression in time among
  the roots is not offered.

The trend and the errors
------------------------
- 3.3 takes the error variances as known. Here one is estimated if none is given, and
  `fine_scale_sd` may be added to those that are.
- 4 averages the cells' medians for the zonal mean, as `zonal_mean="median"` does. The default
  averages the points.
- 4 takes one zonal mean to a degree. Here there is one for each row of finest cells; rows with
  fewer than 200 points are joined, and the means are interpolated.
- 4.1 has no trend but the zonal mean, and treats it as known. The formula's trend is an addition,
  and predictions include the error of its coefficients, under "ehm" too.
- 4.1 correlates errors by the overlap of footprints. Here those are discs of one size, and 1% of
  each variance stays independent, so that footprints may coincide.
- 4.1 pools error variances by band. Here each band gains two degrees of freedom at the overall
  variance, so that sparse bands are defined.

Fitting
-------
- 2.2 filters in covariance form, and misprints (11), the variance below (15), and the inverse in
  3.2. The filter here is in information form, and is tested against dense conditioning.
- 3.3 runs EM until it converges. Here quasi-Newton steps end the search, and "inla" and "bhm" are
  additions.
- 4.1 estimates from the tropics with the homogeneous model. Here the estimates come from all the
  data, with the model that predicts.
"""

from swath.models.tree.fit import TreeFit
from swath.models.tree.model import TreeModel

__all__ = ["TreeFit", "TreeModel"]
