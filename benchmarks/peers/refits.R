#!/usr/bin/env Rscript
# Fits an SPDE model in TMB to the data in a JSON file (see tmb.py), and prints the results as JSON.
# Compilation is never timed. For replicates, the tapes and the base fit are not timed either, and each
# refit starts from the base fit, with its Hessian as the first quasi-Newton matrix.
suppressMessages({library(Matrix); library(jsonlite); library(TMB)})
arguments <- commandArgs(TRUE)
given <- fromJSON(arguments[1])
library <- sub("\\.cpp$", "", arguments[2])
if (!file.exists(dynlib(library))) compile(arguments[2], flags = "-O3 -march=native", framework = "TMBad")
dyn.load(dynlib(library))

sparse <- function(m) as(sparseMatrix(m$row, m$column, x = m$value, dims = m$shape, index1 = FALSE), "TsparseMatrix")
data <- c(given$data, lapply(given$sparse, sparse))
start <- list(beta = given$beta, family = as.numeric(given$family), log_range = given$log_range,
              log_sd = given$log_sd, u = numeric(ncol(data$A)))
tape <- function(tilt) MakeADFun(data, c(start, list(tilt = tilt)), random = "u", DLL = basename(library), silent = TRUE)
clock <- function() proc.time()[["elapsed"]]

began <- clock()
model <- tape(numeric(0))
tilted <- tape(0)
best <- nlminb(model$par, model$fn, model$gr, lower = given$lower, upper = given$upper)$par
random <- model$env$random
mode <- model$env$last.par.best

# The corrected total and, on request, its standard error from differences in the tilt and the parameters.
finish <- function(par, hessian) {
  tilted$env$last.par.best[random] <- model$env$last.par[random]
  slope <- drop(tilted$gr(c(par, 0)))
  count <- length(par)
  total <- slope[count + 1]
  if (!given$standard_errors) return(c(total, NA))
  if (is.null(hessian)) hessian <- optimHess(par, model$fn, model$gr)
  step <- 1e-4 / total
  change <- (drop(tilted$gr(c(par, step))) - slope) / step
  c(total, sqrt(drop(change[1:count] %*% solve(hessian, change[1:count])) - change[count + 1]))
}

invisible(model$fn(best))
hessian <- optimHess(best, model$fn, model$gr)
base <- finish(best, hessian)
base_seconds <- clock() - began

# BFGS to a Newton decrement of 1e-8, in about half of nlminb's evaluations. NULL if it leaves the bounds or stalls.
quasi_newton <- function() {
  par <- best
  inverse <- solve(hessian)
  value <- model$fn(par)
  gradient <- drop(model$gr(par))
  for (iteration in 1:60) {
    step <- -drop(inverse %*% gradient)
    if (!all(is.finite(step))) return(NULL)
    if (-sum(step * gradient) < 1e-8) return(par)
    step <- step * min(1, 2 / max(abs(step)))
    for (halving in 1:12) {
      trial <- model$fn(par + step)
      if (is.finite(trial) && trial <= value + 1e-9) break
      step <- step / 2
    }
    par <- par + step
    if (any(par < given$lower | par > given$upper)) return(NULL)
    change <- drop(model$gr(par)) - gradient
    gradient <- gradient + change
    value <- trial
    if (sum(step * change) > 0) {
      turn <- diag(length(par)) - outer(step, change) / sum(step * change)
      inverse <- turn %*% inverse %*% t(turn) + outer(step, step) / sum(step * change)
    }
  }
  NULL
}

refit <- function(index) {
  for (name in names(given$replicates)) {
    model$env$data[[name]] <- tilted$env$data[[name]] <- as.numeric(given$replicates[[name]][index, ])
  }
  model$env$last.par.best <- mode
  model$env$value.best <- Inf
  tryCatch(suppressWarnings({
    par <- quasi_newton()
    if (is.null(par)) {
      par <- nlminb(model$env$last.par.best[-random], model$fn, model$gr, lower = given$lower, upper = given$upper)$par
      model$fn(par)
    }
    objective <- model$env$value.best
    c(finish(par, NULL), objective)
  }), error = function(error) c(NA, NA, NA))
}

count <- if (length(given$replicates)) nrow(given$replicates[[1]]) else 0
began <- clock()
found <- vapply(seq_len(count), refit, numeric(3))
cat(toJSON(list(base = base, base_seconds = base_seconds, seconds = clock() - began,
                abundance = I(found[1, ]), se = I(found[2, ]), objective = I(found[3, ])),
           auto_unbox = TRUE, digits = 10, na = "null"), "\n")
