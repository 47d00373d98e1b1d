#!/usr/bin/env Rscript
# Fits index.cpp to the data in a JSON file (see tmb.py), and prints the results as JSON. Compilation is not timed.
suppressMessages({library(Matrix); library(jsonlite); library(TMB)})
arguments <- commandArgs(TRUE)
given <- fromJSON(arguments[1])
library <- sub("\\.cpp$", "", arguments[2])
if (!file.exists(dynlib(library))) compile(arguments[2], flags = "-O3 -march=native", framework = "TMBad")
dyn.load(dynlib(library))

sparse <- function(m) as(sparseMatrix(m$row, m$column, x = m$value, dims = m$shape, index1 = FALSE), "TsparseMatrix")
data <- c(given$data, lapply(given$sparse, sparse))
nodes <- length(data$mass)
years <- length(given$start$beta)
start <- c(lapply(given$start, as.numeric), list(spatial = matrix(0, nodes, 1), yearly = matrix(0, nodes, years)))
tape <- function(start, tilt) {
  MakeADFun(data, c(start, list(tilt = tilt)), random = c("spatial", "yearly"), DLL = basename(library), silent = TRUE)
}
clock <- function() sum(proc.time()[c("user.self", "sys.self")])

began <- clock()
data$eigenvalues <- eigen(as.matrix(data$G) / sqrt(outer(data$mass, data$mass)), TRUE, only.values = TRUE)$values
model <- tape(start, numeric(0))
best <- nlminb(model$par, model$fn, model$gr)
fit_seconds <- clock() - began

# Each corrected total is the objective's slope in that year's tilt.
count <- length(best$par)
tilted <- tape(model$env$parList(best$par, model$env$last.par.best)[names(start)], numeric(years))
slope <- drop(tilted$gr(c(best$par, numeric(years))))
totals <- slope[-(1:count)]
index_seconds <- clock() - began

# Their standard errors, from differences in the tilts and the parameters.
hessian <- optimHess(best$par, model$fn, model$gr)
errors <- sapply(1:years, function(year) {
  step <- 1e-4 / totals[year]
  change <- (drop(tilted$gr(c(best$par, step * (1:years == year)))) - slope) / step
  sqrt(drop(change[1:count] %*% solve(hessian, change[1:count])) - change[count + year])
})
cat(toJSON(list(log_likelihood = -best$objective, abundance = totals, se = errors, fit_seconds = fit_seconds,
                index_seconds = index_seconds, seconds = clock() - began), auto_unbox = TRUE, digits = NA), "\n")
