import importlib.metadata
import shutil
import signal
import subprocess
import sys
import zipfile

import pytest
import torch
from omegaconf import OmegaConf

import torch_rgess as rg
from tests.seeds import shifted
from tests.support import COMMAND, ROOT, Z, assert_mean, rgess, wait_for
from torch_rgess.options import PRESETS

BARE = ["plots=false", "tensorboard=false"]


def test_the_main_job_from_a_wheel_in_an_empty_folder(tmp_path):
    source, site, empty = (tmp_path / name for name in ("source", "site", "empty"))
    for folder in ("torch_rgess", "conf"):
        shutil.copytree(ROOT / folder, source / folder)
    for file in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / file, source)
    subprocess.run(
        [sys.executable, "-m", "build", "--wheel", "--no-isolation", source], check=True, capture_output=True
    )
    zipfile.ZipFile(next(source.glob("dist/*.whl"))).extractall(site)
    wanted = [path for pattern in ("*.py", "*.csv") for path in (ROOT / "torch_rgess").rglob(pattern)]
    assert all((site / path.relative_to(ROOT)).exists() for path in wanted)
    (plugin,) = next(importlib.metadata.distributions(path=[str(site)])).entry_points.select(group="bilby.samplers")
    assert plugin.name == "rgess" and (site / f"{plugin.module.replace('.', '/')}.py").exists()
    empty.mkdir()
    code = f"import sys; sys.path.insert(0, {str(site)!r}); import torch_rgess.conf as conf; print(conf.__file__)"
    done = rgess(cwd=empty, launcher=[sys.executable, "-c", f"{code}; from torch_rgess.cli.main import main; main()"])
    assert done.returncode == 0, done.stderr
    assert str(site) in done.stdout and "2 modes" in done.stdout and "Verdict: converged" in done.stdout
    (folder,) = empty.glob("outputs/*/*")
    result = rg.load(folder)
    assert result.draws.shape[0] >= 1024 and abs(result.log_evidence + 701.1036) < Z * result.log_evidence_error
    assert len(list(folder.glob("plots/*.png"))) == 3 and list(folder.glob("tensorboard/events.*"))


def test_help_lists_the_choices():
    text = rgess("--help").stdout
    names = [path.stem for path in ROOT.glob("conf/*/*.yaml")]
    assert len(names) > 10 and all(name in text for name in [*names, "num_chains"])


@pytest.mark.parametrize(
    ("argument", "words"),
    [
        ("num_chain=4", "Did you mean 'num_chains'"),
        ("num_chains=many", "Integer"),
        ("target=liters", "litters"),
        ("sampler.fitter=svd", "fitter must be one of"),
        ("seed=[", "key=value"),
        ("resume=nowhere", "no run"),
        ("target=pyro", "target.source"),
    ],
)
def test_a_slip_gets_one_line(tmp_path, argument, words):
    done = rgess(argument, cwd=tmp_path)
    assert done.returncode == 1 and len(done.stderr.splitlines()) == 1 and words in done.stderr


def test_the_sampler_configs_are_the_python_presets():
    found = {path.stem: rg.Sampler(**OmegaConf.load(path)) for path in ROOT.glob("conf/sampler/*.yaml")}
    assert found == {name: rg.Sampler.named(name) for name in PRESETS}


def test_every_sampler_runs_in_a_joblib_sweep(tmp_path):
    sweep = ["--multirun", "hydra/launcher=joblib", "hydra.launcher.n_jobs=2", f"sampler={','.join(PRESETS)}"]
    done = rgess(
        *sweep,
        "target=four_modes",
        "num_chains=50",
        "warmup_steps=40",
        "num_samples=50",
        *BARE,
        cwd=tmp_path,
        launcher=COMMAND,
    )
    assert done.returncode == 0, done.stderr
    results = [rg.load(path.parent) for path in sorted(tmp_path.glob("multirun/*/*/*/run.json"))]
    assert [result.draws.shape for result in results] == [(50, 50, 2)] * len(PRESETS) and len(results[0].modes) == 4


@pytest.mark.parametrize(("name", "site", "split"), [("mixture", "weight", 0.5), ("oscillation", "frequency", 0.5)])
def test_the_examples_have_two_mirror_modes(tmp_path, name, site, split):
    done = rgess(f"target={name}", f"hydra.run.dir={tmp_path}", *BARE, "--config-dir", "examples/conf", cwd=ROOT)
    assert done.returncode == 0, done.stderr
    result = rg.load(tmp_path)
    assert result.converged and len(result.modes) == 2
    assert_mean(result.get_samples(True)[site] > split, 0.5)


def test_own_code_and_data_then_changed_data_then_a_bug(tmp_path):
    (tmp_path / "own.py").write_text("def log_prob(x, y, sd=1.0):\n    return -0.5 * (((y - x) / sd) ** 2).sum(1)\n")
    (tmp_path / "y.csv").write_text("y\n1\n2\n6\n")
    target = ["target=torch", "target.source=own:log_prob", "target.data=y.csv", "target.dim=1", "+target.args.sd=2"]
    assert rgess(*target, "hydra.run.dir=run", *BARE, cwd=tmp_path).returncode == 0
    assert_mean((rg.load(tmp_path / "run").draws - 3).square(), 4 / 3)
    (tmp_path / "y.csv").write_text("y\n1\n2\n6.01\n")
    assert "data has changed" in rgess("resume=run", cwd=tmp_path).stderr
    (tmp_path / "own.py").write_text("def log_prob(x, y, sd):\n    return undefined\n")
    assert 'own.py", line 2' in rgess("resume=run", cwd=tmp_path).stderr


def test_real_kills_in_warm_up_and_sampling_change_no_draw(tmp_path):
    options = [
        "num_chains=64",
        "num_samples=1500",
        "exploration=0.1",
        "checkpoint_seconds=0",
        "progress=false",
        f"seed={shifted()}",
        *BARE,
    ]
    assert rgess(*options, f"hydra.run.dir={tmp_path}/unbroken").returncode == 0
    folder = tmp_path / "broken"
    arguments = [*options, f"hydra.run.dir={folder}"]
    for sign, number, status in [
        ("checkpoints/0*", signal.SIGKILL, "running"),
        ("draws/000001-*", signal.SIGKILL, "running"),
        ("draws/000004-*", signal.SIGTERM, "interrupted"),
        ("draws/000007-*", signal.SIGINT, "interrupted"),
    ]:
        # A test runner may ignore SIGINT, and its children would inherit that.
        with subprocess.Popen(
            [*COMMAND, *arguments], preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
        ) as process:
            wait_for(lambda sign=sign: any(folder.glob(sign)), process)
            process.send_signal(number)
        assert process.returncode in (-number, 128 + number) and status in (folder / "status.json").read_text()
        assert not rg.load(folder).converged
        arguments = [f"resume={folder}"]
    assert rgess(*arguments).returncode == 0
    assert torch.equal(rg.load(folder).draws, rg.load(tmp_path / "unbroken").draws)


def test_a_killed_extension_is_resumed_to_its_new_length(tmp_path):
    assert rgess("num_chains=64", "num_samples=20", f"hydra.run.dir={tmp_path}", *BARE).returncode == 0
    with subprocess.Popen([*COMMAND, f"resume={tmp_path}", "num_samples=900", "checkpoint_seconds=0"]) as process:
        wait_for(lambda: any(tmp_path.glob("draws/000003-*")), process)
        process.kill()
    assert rgess(f"resume={tmp_path}").returncode == 0 and rg.load(tmp_path).draws.shape == (64, 900, 3)


def test_a_killed_sweep_resumes(tmp_path):
    seeds = [shifted(job) for job in range(3)]
    sweep = [
        "--multirun",
        f"seed={','.join(map(str, seeds))}",
        "num_chains=64",
        "num_samples=200",
        "exploration=0.25",
        "hydra.sweep.dir=sweep",
        *BARE,
    ]
    with subprocess.Popen([*COMMAND, *sweep], cwd=tmp_path) as process:
        wait_for((tmp_path / "sweep/1/run.json").exists, process)
        process.kill()
    done = rgess(f"resume={tmp_path}/sweep")
    assert done.returncode == 0, done.stderr
    results = [rg.load(tmp_path / "sweep" / str(job)) for job in range(3)]
    assert [(result.seed, result.converged) for result in results] == [(seed, True) for seed in seeds]


def test_groups_gaps_and_mapped_columns_reach_a_model(tmp_path):
    (tmp_path / "trial.csv").write_text("Site,Harvest (t)\nsouth,4\nnorth,NA\nnorth,-2\nsouth,2\n")
    (tmp_path / "trial.py").write_text(
        "import pyro, pyro.distributions as dist\n"
        "def model(site, y):\n"
        "    mean = pyro.sample('mean', dist.Normal(0.0, 1.0).expand([2]).to_event(1))\n"
        "    pyro.sample('y', dist.Normal(mean[site], 1.0).mask(~y.isnan()).to_event(1), obs=y)\n"
    )
    keys = ["target=pyro", "target.source=trial.py:model", "target.data=trial.csv", "+target.columns.y=harvest"]
    done = rgess(*keys, "target.missing=[y]", "num_samples=20", "hydra.run.dir=run", *BARE, cwd=tmp_path)
    assert done.returncode == 0 and "0 = north, 1 = south" in done.stderr, done.stderr
    assert OmegaConf.load(tmp_path / "run" / "levels.json") == {"site": ["north", "south"]}
    assert_mean(rg.load(tmp_path / "run").draws, [-1.0, 2.0])


def test_a_prior_names_blobs_and_failures_are_stored_and_resumed(tmp_path):
    (tmp_path / "solver.py").write_text(
        "from scipy import stats\n"
        "prior = {'a': stats.norm(0, 2), 'b': stats.uniform(0, 10)}\n"
        "def log_likelihood(p, seen):\n"
        "    assert p['a'] > -4.5\n"
        "    return -((p['a'] - seen) ** 2 + (p['b'] - 5) ** 2) / 2, p['a'] + p['b']\n"
    )
    keys = ["target=numpy", "target.source=solver.py:log_likelihood", "target.prior=solver.py:prior"]
    keys += ["target.as_dict=true", "target.on_error=reject", "target.timeout=30", "+target.args.seen=1"]
    done = rgess(*keys, "num_samples=20", "hydra.run.dir=run", *BARE, cwd=tmp_path)
    assert done.returncode == 0 and "calls failed" in done.stdout, done.stderr
    assert rgess(f"resume={tmp_path / 'run'}", "num_samples=90").returncode == 0
    result = rg.load(tmp_path / "run")
    assert result.draws.shape[1] == 90 and torch.allclose(result.blobs[..., 0], result.draws.sum(2))
    assert_mean(result.get_samples(group_by_chain=True)["a"], 0.8)


def test_the_clusters_example_prefers_the_two_that_were_simulated(tmp_path):
    sweep = ["--config-dir=examples/conf", "--multirun", "target=clusters", "target.args.count=1,2", *BARE]
    done = rgess(
        *sweep, "num_samples=40", "exploration=0.25", f"seed={shifted()}", f"hydra.sweep.dir={tmp_path}", cwd=ROOT
    )
    assert done.returncode == 0 and "Symmetry: 2 copies" in done.stdout, done.stderr
    done = subprocess.run([sys.executable, ROOT / "examples" / "clusters.py", tmp_path], capture_output=True, text=True)
    one, two = (float(line.split()[4]) for line in done.stdout.splitlines()[:2])
    assert two > one + 3 and (tmp_path / "clusters.png").exists()


ODD_NAMES = ["$ spent (% of $)", "cost ${usd}", r"a\${b"]
TYPED_NAMES = r"target.names=['$ spent (% of $)','cost \${usd}','a\\\${b']"


@pytest.mark.parametrize("place", [["hydra.run.dir=run"], ["--multirun", "hydra.sweep.dir=run"]])
def test_names_stay_text_in_a_run_and_when_it_is_resumed(tmp_path, place):
    (tmp_path / "own.py").write_text("def f(x):\n    return -x.square().sum(1)\n")
    keys = ["target=torch", "target.source=own.py:f", TYPED_NAMES, "num_chains=32", "num_samples=20", "exploration=0.1"]
    done = rgess(*place, *keys, *(BARE if len(place) > 1 else []), cwd=tmp_path)
    assert done.returncode == 0 and "logging stopped" not in done.stderr, done.stderr
    done = rgess("resume=run", "num_samples=30", *BARE, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    result = rg.load(next(tmp_path.rglob("run.json")).parent)
    assert list(result.summary()) == ODD_NAMES and result.draws.shape[1] == 30
