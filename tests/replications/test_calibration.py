import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import signal, spatial, stats

from swath.geometry.surface_basis import SurfaceBasis

sys.path.append(str(Path(__file__).resolve().parents[2] / "paper_replications"))
import calibration
from calibration_studies import STUDIES, footprints, nonstationary, ranks, replicate, tables
from calibration_studies.study import Run


def normal_ranks(count, rng, bias=0.0, sd_ratio=1.0):
    """Ranks of standard normal truths among draws that may be off centre or too narrow."""
    draws = rng.normal(bias, sd_ratio, (count, 30))
    return np.array([ranks.fractional_rank(rng.normal(), each, rng) for each in draws])


def test_uniform_ranks_are_rejected_at_the_stated_rate_and_where_they_leave_the_band():
    samples, (lower, upper) = np.random.default_rng(0).random((25_000, 50)), ranks.band(50)
    rejected = np.array([ranks.uniformity_p_value(each) <= 0.05 for each in samples])
    assert rejected.mean() == pytest.approx(0.05, abs=0.007)  # four standard errors
    ecdf = ranks.counts_below(samples) / 50
    assert np.array_equal(rejected, ((ecdf < lower - 1e-9) | (ecdf > upper + 1e-9)).any(axis=1))


def test_exact_draws_are_accepted():
    assert ranks.uniformity_p_value(normal_ranks(5000, np.random.default_rng(0))) > 1e-4


@pytest.mark.parametrize("fault", [{"sd_ratio": 0.6}, {"sd_ratio": 2.0}, {"bias": 0.5}])
def test_faulty_draws_are_rejected(fault):
    rng = np.random.default_rng(0)
    p_values = [ranks.uniformity_p_value(normal_ranks(200, rng, **fault)) for _ in range(25)]
    assert np.median(p_values) < 0.001


def test_ranks_of_a_count_are_uniform_despite_ties():
    rng = np.random.default_rng(0)
    found = [ranks.fractional_rank(x[0], x[1:], rng) for x in rng.poisson(0.5, (6000, 5))]
    assert stats.kstest(found, "uniform").statistic < 0.036  # p = 3e-7


def test_thinning_follows_the_autocorrelation():
    chain = signal.lfilter([1], [1, -0.9], np.random.default_rng(0).normal(size=400_000))
    assert len(ranks.thinned(chain)) == pytest.approx(400_000 * 0.1 / 1.9, rel=0.25)


def test_a_run_logs_resumes_reruns_and_counts_what_fails(tmp_path, monkeypatch):
    runs = [
        Run("inla", 1, {"draws": 32, "max_iterations": 1}),
        Run("bhm", 1, {"draws": 0}),
        Run("ehm", 1),
    ]
    monkeypatch.setitem(STUDIES, "tree", replace(STUDIES["tree"], runs=runs))
    monkeypatch.setattr(replicate, "MOST_RERUNS", 1)
    log = tmp_path / "log.jsonl"
    calibration.main(["--models=tree", f"--log={log}", f"--out={tmp_path}"])
    first = log.read_text()
    calibration.run(log, ["tree"], calibration.METHODS, 1)
    assert log.read_text() == first

    fits = pd.read_csv(tmp_path / "calibration_fits.csv", index_col="method")
    endings = fits[["failed", "rerun", "not_converged", "warned"]].T.to_dict("list")
    assert endings == {"inla": [0, 1, 1, 1], "bhm": [1, 0, 0, 0], "ehm": [0, 0, 0, 0]}
    # A fit that never converged is ranked: two coefficients, four levels, the noise and the field.
    assert len(pd.read_csv(tmp_path / "calibration_ranks.csv")) == 2 + 4 + 1 + 4
    assert (tmp_path / "calibration-ranks.png").exists()


def test_coverage_errors_are_over_replicates_and_gaps_are_paired():
    fits = pd.DataFrame(
        {
            "replicate": [1, 0, 0, 1],
            "method": ["bhm", "bhm", "ehm", "ehm"],
            "coverage": [1.0, 0.8, 0.7, 0.9],
            "width": [4.0, 2.0, 1.0, 3.0],
        }
    ).assign(model="tree", n=30)
    ehm = tables.coverage_table(fits).set_index("method").loc["ehm"]
    columns = ["coverage", "coverage_se", "coverage_gap", "coverage_gap_se", "width_ratio"]
    assert list(ehm[columns]) == pytest.approx([0.8, 0.1, -0.1, 0.0, 0.625])


@pytest.mark.parametrize("name", STUDIES)
def test_each_model_takes_its_study_s_data_and_priors(name):
    study = STUDIES[name]
    world = study.simulate(study.sizes[0], np.random.default_rng(0))
    model = study.model(world.data, priors={k: prior.dist() for k, prior in study.priors.items()})
    assert {each.method for each in study.runs} <= set(model.methods)


def test_the_true_discs_have_a_disc_s_mean_distance():
    distances = spatial.distance.cdist(*[footprints.unit_disc(footprints.TRUE_NODES)] * 2)
    assert distances.mean() == pytest.approx(128 / (45 * np.pi), rel=0.002)


def test_the_true_surfaces_are_made_of_the_model_s_functions():
    xy = np.random.default_rng(0).random((300, 2))
    basis = SurfaceBasis.fit(xy[:250], "plane")
    expected = basis.at(xy).sparse.toarray() - basis.scale * basis.means
    np.testing.assert_allclose(nonstationary.surface_functions(xy, 250), expected, atol=1e-12)
