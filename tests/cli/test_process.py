"""What only a process of its own can show."""

import signal
import subprocess
import sys

import pytest


@pytest.mark.parametrize("command", [[], ["fit"]])
def test_help_imports_nothing_heavy(command):
    line = [sys.executable, "-X", "importtime", "-m", "swath", *command, "--help"]
    done = subprocess.run(line, capture_output=True, text=True, check=True)
    imported = {row.split("|")[-1].strip() for row in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"numpy", "pandas", "xarray", "pymc", "matplotlib"}
    assert "predict" in done.stdout


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot send SIGINT to one process")
def test_ctrl_c_stops_a_fit_and_leaves_the_old_output(scene, tmp_path):
    (tmp_path / "filled.nc").write_text("old")
    options = "--formula temp~1 --model tree --method bhm --tune 1000000 --out filled.nc"
    line = [sys.executable, "-m", "swath", "fit", "scene.nc", *options.split()]
    with subprocess.Popen(line, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as process:
        try:
            assert any(row.startswith("Fitting") for row in process.stderr)
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == 130
        finally:
            process.kill()
        assert process.stderr.read().strip().endswith("Interrupted.")
    assert (tmp_path / "filled.nc").read_text() == "old"


def test_a_plug_in_fit_imports_no_sampler_and_no_plotting(scene, tmp_path):
    program = """
import sys, swath
model = swath.MRAModel("Temp ~ 1", swath.read("scene.nc"), coords=("lon", "lat"))
model.fit("ehm", progressbar=False).predict()
print(*sys.modules)
"""
    imported = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, text=True)
    slow = {"matplotlib", "nutpie", "arviz", "arviz_stats", "scipy.stats"}
    assert slow.isdisjoint(imported.split())
