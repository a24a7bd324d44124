"""Models that people fit, each with a marginal likelihood that needs no MCMC, and the study that runs them."""
