# R's bridgesampling on the tables that benchmarks/speed.py wrote. Prints log Z, its error and seconds.
# usage: Rscript peers.R bridge|batch|stan FOLDER
suppressMessages(library(bridgesampling))
job <- commandArgs(TRUE)[1]
table_of <- function(name) as.matrix(read.table(file.path(commandArgs(TRUE)[2], name)))
reported <- function(fits) sqrt(mean(sapply(fits, function(fit) error_measures(fit)$cv^2)))
report <- function(fits, seconds, error = reported(fits)) cat("\n", format(fits[[1]]$logml, digits = 12), error, seconds, "\n")
set.seed(1)

if (job == "bridge") {
  Rcpp::cppFunction("double choices(NumericMatrix p, NumericMatrix deck, NumericMatrix gain, NumericMatrix loss) {
    double total = deck.nrow() * log(0.25);
    for (int s = 0; s < deck.nrow(); s++) {
      double valence[4] = {};
      for (int t = 1; t < deck.ncol(); t++) {
        double &last = valence[(int) deck(s, t - 1)];
        last += p(s, 1) * (gain(s, t - 1) + p(s, 0) * (loss(s, t - 1) - gain(s, t - 1)) - last);
        double theta = pow(t / 10.0, 4 * p(s, 2) - 2), best = *std::max_element(valence, valence + 4), sum = 0;
        for (double v : valence) sum += exp(theta * (v - best));
        total += theta * (valence[(int) deck(s, t)] - best) - log(sum);
      }
    }
    return total;
  }")
  deck <- table_of("choice"); gain <- table_of("gain"); loss <- table_of("loss"); draws <- table_of("draws")
  people <- nrow(deck)
  log_q <- function(x, data) {
    probits <- matrix(x[-(1:6)], people)
    prior <- sum(dnorm(x[1:3], log = TRUE)) + sum(dnorm(t(probits), x[1:3], x[4:6], log = TRUE)) - 3 * log(1.5)
    prior + choices(pnorm(probits), deck, gain, loss)
  }
  low <- setNames(rep(-Inf, ncol(draws)), colnames(draws)); high <- -low
  low[4:6] <- 0; high[4:6] <- 1.5
  sets <- lapply(list.files(commandArgs(TRUE)[2], "^draws"), function(name)
    coda::mcmc.list(lapply(split.data.frame(table_of(name), rep(1:2, each = nrow(draws) / 2)), coda::mcmc)))
  seconds <- system.time(fits <- lapply(sets, function(chains)
    bridge_sampler(chains, log_posterior = log_q, data = NULL, lb = low, ub = high, silent = TRUE)))[3]
  # The error that R reports swings with the draws, so its real spread over the sets stands here.
  report(fits, seconds / length(sets), sd(sapply(fits, function(fit) fit$logml)))
} else if (job == "batch") {
  rates <- table_of("rates"); successes <- table_of("successes")
  seconds <- system.time(fits <- lapply(seq_along(successes), function(i)
    bridge_sampler(cbind(p = rates[i, ]), log_posterior = function(x, data) dbinom(data, 20, x, log = TRUE),
      data = successes[i], lb = c(p = 0), ub = c(p = 1), silent = TRUE)))[3]
  report(fits, seconds)
} else {
  model <- rstan::stan_model(boost_lib = "/usr/include", model_code = "
    data { int S; int N; int deck[S, N]; real gain[S, N]; real loss[S, N]; }
    parameters { vector[3] mu; vector<lower=0, upper=1.5>[3] sigma; vector[3] z[S]; }
    model {
      target += std_normal_lpdf(mu) - 3 * log(1.5) - S * log(4);
      for (s in 1:S) {
        vector[3] p = Phi(mu + sigma .* z[s]);
        vector[4] valence = rep_vector(0, 4);
        target += std_normal_lpdf(z[s]);
        for (t in 2:N) {
          int last = deck[s, t - 1];
          valence[last] += p[2] * (gain[s, t - 1] + p[1] * (loss[s, t - 1] - gain[s, t - 1]) - valence[last]);
          target += categorical_logit_lpmf(deck[s, t] | ((t - 1) / 10.0)^(4 * p[3] - 2) * valence);
        }
      }
    }")
  deck <- table_of("choice") + 1
  data <- list(S = nrow(deck), N = ncol(deck), deck = deck, gain = table_of("gain"), loss = table_of("loss"))
  seconds <- system.time(fit <- bridge_sampler(silent = TRUE,
    rstan::sampling(model, data, chains = 2, cores = 2, warmup = 500, iter = 2500, seed = 1, refresh = 0)))[3]
  report(list(fit), seconds)
}
