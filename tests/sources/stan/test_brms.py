"""Real fits of brms, rstan and CmdStanR, through the R function."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, special, stats

from benchmarks import brms

pytestmark = pytest.mark.slow
BRMS = """
suppressMessages({library(brms); library(bridgesampling)})
if (system.file("include", package = "BH") == "") rstan::rstan_options(boost_lib = "/usr/include")
"""
PRELUDE = """
command <- c(commandArgs(TRUE)[1], "-m", "jaxbridge")
eval(parse(text = system2(command[1], c(command[-1], "r"), stdout = TRUE)))
report <- function(...) cat("\\n", jsonlite::toJSON(list(...), auto_unbox = TRUE, digits = NA), "\\n", sep = "")
set.seed(1)
"""


def needs(package):
    if not shutil.which("Rscript") or subprocess.run(["Rscript", "-e", f"find.package('{package}')"]).returncode:
        pytest.skip(f"needs R with {package}")


def in_r(folder, code, package="brms"):
    needs(package)
    (folder / "test.R").write_text(BRMS * (package == "brms") + PRELUDE + code)
    environment = os.environ | {"PYTHONPATH": str(Path(brms.__file__).parents[1])}
    run = subprocess.run(["Rscript", "test.R", sys.executable], cwd=folder, env=environment, capture_output=True)
    assert run.returncode == 0, run.stderr.decode()
    return json.loads(run.stdout.splitlines()[-1])


def test_crossed_random_effects(tmp_path):
    needs("brms")
    result = brms.runs_in_r(tmp_path, repetitions=1).set_index("tool").loc["jaxbridge"]
    truth, error = brms.reference(brms.simulate())
    assert abs(result.log_ml - truth) < 3 * np.hypot(result.error, error) < 0.15


def adjacent_categories(a, b, y):
    """log Z and its error, by importance sampling. `bridge_sampler` scrambles this model's draws, and is 68 too low."""

    def log_joint(x):
        steps = x[:, None, :3] * np.c_[a] + x[:, None, 3:6] * np.c_[b] - x[:, None, 6:]
        logits = np.pad(steps.cumsum(2), ((0, 0), (0, 0), (1, 0)))
        likelihood = special.log_softmax(logits, 2)[:, np.arange(len(y)), np.array(y) - 1].sum(1)
        return likelihood + stats.norm.logpdf(x[:, :6]).sum(1) + stats.t.logpdf(x[:, 6:], 3, 0, 2.5).sum(1)

    top = optimize.minimize(lambda x: -log_joint(x[None])[0], np.zeros(9))
    proposal = stats.multivariate_t(top.x, top.hess_inv, df=8, seed=0)
    log_weights = log_joint(points := proposal.rvs(20_000)) - proposal.logpdf(points)
    return special.logsumexp(log_weights) - np.log(len(points)), special.softmax(log_weights).std() * len(points) ** 0.5


def test_two_category_specific_effects(tmp_path):
    found = in_r(
        tmp_path,
        """
        trials <- data.frame(a = rnorm(150), b = rnorm(150))
        trials$y <- as.integer(cut(trials$a - 2 * trials$b + rlogis(150), c(-Inf, -1, 0, 2, Inf)))
        fit <- brm(y ~ cs(a) + cs(b), trials, acat(), prior(normal(0, 1), b), refresh = 0, seed = 1,
                   save_pars = save_pars(all = TRUE))
        ours <- jaxbridge(fit, command = command)
        report(ours = unclass(ours), trials = as.list(trials))
        """,
    )
    assert found["ours"]["reliable"] and found["ours"]["mcse"] < 0.0125
    truth, error = adjacent_categories(**found["trials"])
    assert abs(found["ours"]["logml"] - truth) < 3 * np.hypot(found["ours"]["mcse"], error) < 0.04


def test_rstan_fits_go_into_bayes_factor_and_post_prob(tmp_path):
    found = in_r(
        tmp_path,
        """
        program <- rstan::stan_model(model_code = "data { real y; real s; } parameters { real m; }
                                                   model { m ~ normal(0, s); y ~ normal(m, 1); }")
        both <- lapply(c(3, 0.5), function(s) {
          data <- list(y = 3, s = s)
          jaxbridge(rstan::sampling(program, data, refresh = 0, seed = 1), data, command = command)
        })
        report(bf = bridgesampling::bayes_factor(both[[1]], both[[2]], log = TRUE)$bf,
               probabilities = unname(bridgesampling::post_prob(both[[1]], both[[2]])))
        """,
    )
    exact = stats.norm.logpdf(3, 0, np.hypot(1, [3, 0.5]))
    assert found["bf"] == pytest.approx(exact[0] - exact[1], abs=0.01)
    assert found["probabilities"] == pytest.approx(special.softmax(exact), abs=0.002)


def test_a_fit_of_cmdstanr(tmp_path):
    code = """
        program <- cmdstanr::cmdstan_model(cmdstanr::write_stan_file("data { real y; } parameters { real<lower=0> m; }
                                                                      model { m ~ normal(0, 3); y ~ normal(m, 1); }"))
        report(ours = unclass(jaxbridge(program$sample(list(y = 3), refresh = 0, seed = 1), command = command)))
        """
    found = in_r(tmp_path, code, "cmdstanr")["ours"]
    exact = stats.norm.logpdf(3, 0, 10**0.5) + stats.norm.logcdf(2.7 / 0.9**0.5) + np.log(2)
    assert found["reliable"] and abs(found["logml"] - exact) < 3 * found["mcse"] < 0.0375
