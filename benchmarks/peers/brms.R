# Fit crossed random effects with brms, and time bridge_sampler and jaxbridge on the draws. benchmarks/brms.py runs this.
# usage: Rscript brms.R REPETITIONS PYTHON, in a folder that holds trials.csv
suppressMessages(library(brms))
# Debian keeps the Boost headers outside the BH package.
if (system.file("include", package = "BH") == "") rstan::rstan_options(boost_lib = "/usr/include")
priors <- prior(normal(0, 5), class = Intercept) + prior(normal(0, 1), class = b) +
  prior(student_t(3, 0, 2.5), class = sd) + prior(student_t(3, 0, 2.5), class = sigma) + prior(lkj(1), class = cor)
fit <- brm(y ~ x + (x | subject) + (x | item), read.csv("trials.csv"), prior = priors,
  save_pars = save_pars(all = TRUE), seed = 1, refresh = 0, control = list(adapt_delta = 0.95), file = "fit")
command <- c(commandArgs(TRUE)[2], "-m", "jaxbridge")
eval(parse(text = system2(command[1], c(command[-1], "r"), stdout = TRUE)))

set.seed(1)
timed <- function(tool, bridge) {
  seconds <- system.time(force(bridge))[["elapsed"]]
  data.frame(tool, log_ml = bridge$logml, error = bridgesampling::error_measures(bridge)$cv, seconds)
}
runs <- lapply(seq_len(as.integer(commandArgs(TRUE)[1])), function(seed) rbind(
  timed("bridge_sampler", bridge_sampler(fit, silent = TRUE)),
  timed("jaxbridge", jaxbridge(fit, seed = seed, command = command))
))
write.csv(do.call(rbind, runs), "runs.csv", row.names = FALSE)
