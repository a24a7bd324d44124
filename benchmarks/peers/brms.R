# Fit crossed random effects with brms, and time its own bridge_sampler on the draws. benchmarks/brms.py runs this.
# usage: Rscript brms.R REPETITIONS, in a folder that holds trials.csv and the manual's recipe as recipe.R
suppressMessages(library(brms))
# Debian keeps the Boost headers outside the BH package.
if (system.file("include", package = "BH") == "") rstan::rstan_options(boost_lib = "/usr/include")
priors <- prior(normal(0, 5), class = Intercept) + prior(normal(0, 1), class = b) +
  prior(student_t(3, 0, 2.5), class = sd) + prior(student_t(3, 0, 2.5), class = sigma) + prior(lkj(1), class = cor)
fit <- brm(y ~ x + (x | subject) + (x | item), read.csv("trials.csv"), prior = priors,
  save_pars = save_pars(all = TRUE), seed = 1, refresh = 0, control = list(adapt_delta = 0.95), file = "fit")
source("recipe.R")

set.seed(1)
runs <- t(replicate(as.integer(commandArgs(TRUE)[1]), {
  seconds <- system.time(bridge <- bridge_sampler(fit, silent = TRUE))
  c(log_ml = bridge$logml, error = bridgesampling::error_measures(bridge)$cv, seconds = seconds[["elapsed"]],
    cpu = seconds[["user.self"]] + seconds[["sys.self"]])
}))
write.csv(runs, "bridge_sampler.csv", row.names = FALSE)
