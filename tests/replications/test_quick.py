"""Each replication script's quick mode, and the verdict rule that they share."""

import runpy
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

SCRIPTS = Path(__file__).resolve().parents[2] / "paper_replications"
COLUMNS = ["study", "quantity", "published", "ours", "Monte Carlo error", "verdict"]
SKILL = "bhm: Brier score's fall from a constant rate's"

# What a quick run must reach. Its fits are small, so these are looser than the papers' figures.
EXPECTED = {
    ("mra", "validation"): {
        "paper's model: MSPE": (0.25, 4.94),
        "default model: MSPE": (0.25, 2.94),
        "default model: 95% coverage": (0.85, 1),
    },
    ("mra", "clouds"): {
        "paper's model: MSPE": (0.25, 4.94),
        "paper's model: 95% coverage": (0.85, 1),
    },
    ("mra", "methods"): {
        "mean of noise_sd: inla less bhm, in posterior sds": (-0.6, 0.6),
        "mean of field_sd: inla less bhm, in posterior sds": (-0.6, 0.6),
    },
    ("mra", "approximation"): {
        "divergence in nats: Matern12, knot_scheme=random knots=12": (1, 10),
        "divergence in nats: Matern12, knots=12": (0, 0.3),
        "divergence in nats: Matern12, knots=48": (0, 0.01),
    },
    ("sre", "estimates"): {
        "from section 4.3: slope, mean": (0.009, 0.016),
        "from section 4.3: variance, mean": (0.035, 0.065),
        "from the truth: trace, mean": (14, 49),
    },
    ("sre", "efficiency"): {
        "MSPE, spatial unobserved": (0.045, 0.08),
        "MSPE, spatial unobserved / independent unobserved": (0, 0.3),
    },
    ("sre", "sizes"): {"n = 2000, ehm: largest PSRF of the weights": (0.99, 1.15)},
    ("sre", "comparison"): {
        "structured ehm: coverage unobserved": (0.92, 0.98),
        "unstructured ehm: sd ratio unobserved": (0.75, 1),
    },
    ("sre", "chain_length"): {"ehm, the paper's sampler, 1000 draws: MPSRF": (1, 4)},
    ("sre", "own_sampler"): {"bhm: fine-scale variance": (0.035, 0.07)},
    ("sre", "confounding"): {"rough, ehm: RMSE of the effect": (0, 0.04)},
    ("sre", "aerosol"): {"rank correlation of retrievals in a pixel and median sd": (-1, -0.8)},
    ("sre", "real_data"): {
        "modis_cloud_binary, glm: rmse": (0.48, 0.52),
        "modis_cloud_binary, ehm: rmse": (0.3, 0.46),
    },
    ("cloud", "recovery"): {
        "bias of p_zero, which is 0.92": (-0.03, 0.03),
        "bias of clear_beta, which is 0.35": (-0.15, 0.15),
    },
    ("cloud", "estimators"): {
        "coarsest three, side 2: bias of EB": (-0.015, 0.015),
        "coarsest three, side 2: bias of PI": (0.03, 0.08),
        "any side: highest MSE, EB / PI": (0, 0.4),
    },
    ("cloud", "maps"): {"mean fraction, PI less EB": (0, 0.2)},
    ("cloud", "sentinel"): {
        "scattered, model: crps": (0.1, 0.2),
        "scattered, histogram: crps": (0.2, 0.25),
    },
    ("cloud", "gaps"): {"MODIS, mra: coverage": (0.7, 1), "MODIS, mra: brier": (0, 0.2)},
    ("tree", "resolutions"): {"largest imbalance of draws": (0, 1e-10)},
    ("tree", "tropics"): {"level 0: variance": (37.47 / 2, 37.47 * 2)},
    ("tree", "hold_out"): {
        "default: RMSE / zonal mean's": (0, 0.2),
        "default: 95% coverage": (0.9, 0.98),
    },
    ("tree", "airs"): {"mean over days: coverage": (0.92, 0.98)},
    ("rain", "simulations"): {
        "A: absolute bias, MARS with 30 knots": (0.06, 0.2),
        "B: absolute bias, MARS / process with 30 knots": (0, 1),
    },
    ("rain", "imerg"): {SKILL: (0.5, 1), "bhm: 90% coverage of positive rain, both": (0.8, 0.99)},
    ("rain", "imerg_kernels"): {"matern12(space), fold: brier": (0.01, 0.16)},
    ("heaton", "satellite"): {
        "matern12: rmse, beside FRK": (0.5, 2.44),
        "defaults: coverage, beside FRK": (0.88, 1),
    },
}


@pytest.fixture
def script(monkeypatch):
    """Run a script as Python would, but in this process, so that PyMC is imported once."""
    monkeypatch.syspath_prepend(SCRIPTS)

    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        return runpy.run_path(str(SCRIPTS / f"{name}.py"), run_name="__main__")

    return run


@pytest.mark.filterwarnings("ignore::swath.errors.DataWarning")
@pytest.mark.parametrize(("paper", "study"), EXPECTED)
def test_quick_mode(script, paper, study, tmp_path, capsys):
    script(paper, study, "--quick", "--out", tmp_path)
    if (said := capsys.readouterr().out).startswith("Skipped"):
        pytest.skip(said.splitlines()[0])
    table = pd.read_csv(tmp_path / f"{paper}.csv")
    assert list(table) == COLUMNS
    assert np.isfinite(table["ours"]).all()
    ours = table.groupby("quantity")["ours"].first()
    for quantity, (low, high) in EXPECTED[paper, study].items():
        assert low <= ours[quantity] <= high, quantity


def test_absent_data_are_skipped_when_quick_and_an_error_otherwise(
    script, tmp_path, monkeypatch, capsys
):
    monkeypatch.setenv("SWATH_DATA", str(tmp_path))
    script("tree", "--quick", "--out", tmp_path)
    assert "Skipped airs: airs_co2.csv.gz is absent" in capsys.readouterr().out
    with pytest.raises(SystemExit, match="for want of data: hold_out"):
        script("tree", "hold_out", "--out", tmp_path)


@pytest.mark.parametrize("paper", ["mra", "sre", "cloud", "tree", "rain", "heaton"])
def test_the_stored_table_follows_from_the_stored_measurements(script, paper, tmp_path):
    shutil.copytree(SCRIPTS / "results" / "measured", tmp_path / "measured")
    script(paper, "--no-fit", "--out", tmp_path)
    made, kept = (pd.read_csv(at / f"{paper}.csv") for at in (tmp_path, SCRIPTS / "results"))
    pd.testing.assert_frame_equal(made, kept, rtol=1e-4)
    assert set(kept["study"]) == {study for name, study in EXPECTED if name == paper}


def test_verdicts(script):
    rule = script("replication")
    printed, stated = rule["printed"], rule["stated"]
    cases = [
        (printed("2.94"), 2.944, np.nan, "agrees"),
        (printed("2.94"), 2.946, np.nan, "higher"),
        (printed("2.94"), 2.8, 0.07, "agrees"),
        (printed("2.94"), 2.8, 0.06, "lower"),
        (stated(high=1), 1.1, 0.06, "agrees"),
        (stated(high=1), 1.1, 0.04, "higher"),
        (stated(0.9, 0.98), 0.95, np.nan, "agrees"),
        (stated(0.9, 0.98), np.nan, np.nan, "not measured"),
        (rule["other_data"]("1.5"), 1.5, 0.1, "other data"),
    ]
    assert [claim.verdict(ours, error) for claim, ours, error, _ in cases] == [c[3] for c in cases]


def test_standard_errors(script):
    rule, rng = script("replication"), np.random.default_rng(0)
    values = rng.normal(size=50)
    plain = values.std(ddof=1) / np.sqrt(50)
    assert rule["standard_error"](values) == pytest.approx(plain)
    copies = np.repeat(values, 3), np.repeat(np.arange(50), 3)
    assert rule["standard_error"](*copies) == pytest.approx(plain)

    bottom = rng.gamma(4, size=(2000, 200))
    top = bottom * rng.gamma(2, size=bottom.shape)
    ratios, errors = np.transpose(list(map(rule["ratio_of_means"], top, bottom)))
    assert errors.mean() == pytest.approx(ratios.std(), rel=0.1)
