# A design analysis as it is done in R: a loop over fits and bridge_sampler, at their defaults, on two cores.
suppressMessages({library(rstan); library(brms); library(bridgesampling)})
if (system.file("include", package = "BH") == "") rstan_options(boost_lib = "/usr/include")
arguments <- commandArgs(TRUE)
given <- jsonlite::fromJSON(arguments[2])
now <- function() proc.time()[["elapsed"]]

start <- now()
if (arguments[1] == "t_test") {
  program <- stan_model(model_code = "
    data { int n; vector[n] y; int k; }
    parameters { real<lower=0> sigma; vector[k] delta; }
    model {
      target += lognormal_lpdf(sigma | 0, 1) + cauchy_lpdf(delta | 0, sqrt(0.5));
      target += normal_lpdf(y | sigma * sum(delta), sigma);
    }")
  fit <- function(y, model) sampling(program, list(n = length(y), y = y, k = 2 - model), refresh = 0, seed = 1)
} else {
  table <- function(y) data.frame(y = y, x = given$x, subject = given$subject, item = given$item)
  shared <- prior(normal(0, 1), Intercept) + prior(normal(0, 0.5), sd) + prior(lognormal(0, 0.3), sigma)
  empty <- function(formula, priors) {
    brm(formula, table(given$y[1, ]), prior = priors, chains = 0, save_pars = save_pars(all = TRUE))
  }
  models <- list(
    empty(y ~ x + (1 | subject) + (1 | item), shared + prior(normal(0, 0.3), b)),
    empty(y ~ 1 + (1 | subject) + (1 | item), shared)
  )
  fit <- function(y, model) update(models[[model]], newdata = table(y), chains = 4, cores = 2, refresh = 0, seed = 1)
}
compiling <- now() - start

start <- now()
log_ml <- function(y, model) bridge_sampler(fit(y, model), silent = TRUE)$logml
log_bf <- apply(given$y, 1, function(y) log_ml(y, 1) - log_ml(y, 2))
result <- list(log_bf = log_bf, each = (now() - start) / nrow(given$y), compiling = compiling)
cat("\n", jsonlite::toJSON(result, auto_unbox = TRUE, digits = 8), "\n", sep = "")
