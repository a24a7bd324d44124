# The marginal likelihood of a brms, rstan or CmdStanR fit, as an object that the bridgesampling package accepts.
#
#   fit             The fit. One from brms needs save_pars = save_pars(all = TRUE).
#   data            The data that were fitted, as a list. Only rstan needs them, since its fits do not keep them.
#   target_mcse     The error to reach.
#   allow_improper  TRUE, or the names of the parameters whose prior is meant as it is written.
#   modes           "auto", "thorough" or "off".
#   command         How to start jaxbridge, such as c("python3", "-m", "jaxbridge").
#
# The result has logml, mcse, reliable, reasons and notes. It warns if it is not reliable.
jaxbridge <- function(fit, data = NULL, target_mcse = NULL, allow_improper = FALSE, modes = "auto", seed = 0,
                      command = "jaxbridge") {
  dir.create(folder <- tempfile("jaxbridge"))
  on.exit(unlink(folder, recursive = TRUE))
  path <- function(name) file.path(folder, name)

  write_data <- function(data) {
    plain <- lapply(unclass(data), function(x) if (is.factor(x) || is.logical(x)) unclass(x) * 1L else x)
    plain <- lapply(plain, function(x) if (is.data.frame(x)) data.matrix(x) else unclass(x))
    text <- if (length(plain)) jsonlite::toJSON(plain, auto_unbox = TRUE, digits = NA, na = "string") else "{}"
    writeLines(text, path("data.json"))
  }

  # brms renames the columns of its draws, but keeps the sizes of Stan's variables, in their order.
  write_draws <- function(stanfit) {
    if (stanfit@mode != 0 || stanfit@stan_args[[1]]$method != "sampling") stop("The fit holds no draws from MCMC.")
    draws <- as.array(stanfit)
    sizes <- vapply(stanfit@sim$dims_oi, prod, 0)
    columns <- lapply(names(sizes), function(name) {
      shape <- stanfit@sim$dims_oi[[name]]
      # It also sorts the category-specific effects by row, where Stan sorts by column.
      by_row <- inherits(fit, "brmsfit") && grepl("^bcs(_|$)", name) && length(shape) == 2
      places <- if (by_row) t(matrix(seq_len(sizes[name]), shape[1])) else seq_len(sizes[name])
      if (length(shape)) sprintf("%s[%d]", name, c(places)) else name
    })
    table <- stats::setNames(as.data.frame(matrix(draws, ncol = dim(draws)[3])), unlist(columns))
    table$.chain <- rep(seq_len(dim(draws)[2]), each = dim(draws)[1])
    table$divergent__ <- tryCatch(as.integer(rstan::get_divergent_iterations(stanfit)), error = function(e) NULL)
    utils::write.csv(table, path("draws.csv"), row.names = FALSE)
    path("draws.csv")
  }

  if (inherits(fit, "brmsfit")) {
    writeLines(brms::stancode(fit), path("model.stan"))
    write_data(brms::standata(fit))
    draws <- write_draws(fit$fit)
  } else if (inherits(fit, "stanfit")) {
    writeLines(rstan::get_stancode(fit), path("model.stan"))
    write_data(data)
    draws <- write_draws(fit)
  } else if (inherits(fit, "CmdStanMCMC")) {
    writeLines(fit$code(), path("model.stan"))
    if (is.null(fit$data_file())) write_data(data) else file.copy(fit$data_file(), path("data.json"))
    draws <- fit$output_files()
  } else {
    stop("fit must come from brms, rstan or CmdStanR's sample(), but it has the class ", class(fit)[1], ".")
  }

  flags <- c("--json", "--seed", seed, "--modes", modes, if (!is.null(target_mcse)) c("--target-mcse", target_mcse))
  if (isTRUE(allow_improper)) flags <- c(flags, "--allow-improper")
  if (is.character(allow_improper)) flags <- c(flags, rbind("--vouch", allow_improper))
  arguments <- shQuote(c(command[-1], "stan", path("model.stan"), path("data.json"), draws, flags))
  status <- system2(command[1], arguments, stdout = path("result.json"), stderr = path("messages.txt"))
  if (status != 0) stop(paste(c("jaxbridge failed.", readLines(path("messages.txt"))), collapse = "\n"), call. = FALSE)
  found <- jsonlite::fromJSON(path("result.json"))
  if (!found$reliable) {
    warning(paste(c("The estimate is not reliable.", found$reasons, found$notes), collapse = "\n"), call. = FALSE)
  }
  structure(
    list(logml = found$log_ml, mcse = found$mcse, reliable = found$reliable, reasons = unlist(found$reasons),
         notes = unlist(found$notes), method = found$method, niter = found$iterations),
    class = c("jaxbridge", "bridge")
  )
}

print.jaxbridge <- function(x, ...) {
  cat(sprintf("log marginal likelihood %.4f +/- %.2g\n", x$logml, x$mcse))
  writeLines(c(if (x$reliable) "Reliable." else "NOT RELIABLE: do not use this number yet.", x$reasons, x$notes))
  invisible(x)
}

error_measures.jaxbridge <- function(bridge_object, ...) {
  cv <- sqrt(expm1(bridge_object$mcse^2))
  list(re2 = cv^2, cv = cv, percentage = sprintf("%.2g%%", 100 * cv))
}
