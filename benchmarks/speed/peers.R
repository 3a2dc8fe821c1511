# peers.R PACKAGE FILE FORMULA NODES REGRESSOR...: time an R package on a logit model.
# It answers each line of input as peers.py does. A file with a column `sample` holds many data
# sets, whose times add up.
arguments <- commandArgs(trailingOnly = TRUE)
package <- arguments[1]
if (!suppressMessages(require(package, character.only = TRUE, quietly = TRUE))) quit()
formula <- arguments[3]
nodes <- as.integer(arguments[4])
regressors <- arguments[-(1:4)]

with_errors <- function(estimates, covariance, effects = list()) {
  force(covariance)
  c(estimates[regressors], unlist(lapply(effects, attr, "stddev")))
}
fit <- switch(package,
  cquad = function(data) {
    cquad_pseudo(data$id, data$y, as.matrix(data[regressors]))$coefficients
  },
  survival = function(data) {
    model <- clogit(as.formula(paste(formula, "+ strata(id)")), data)
    with_errors(coef(model), vcov(model))
  },
  fixest = function(data) {
    model <- feglm(as.formula(paste(formula, "| id")), data, "logit",
      vcov = "iid", nthreads = 1, notes = FALSE
    )
    with_errors(coef(model), vcov(model))
  },
  lme4 = function(data) {
    model <- glmer(as.formula(formula), data, binomial, nAGQ = nodes)
    with_errors(fixef(model), vcov(model), VarCorr(model))
  },
  glmmTMB = function(data) {
    model <- glmmTMB(as.formula(formula), data, binomial)
    with_errors(fixef(model)$cond, vcov(model), VarCorr(model)$cond)
  }
)

data <- read.csv(arguments[2])
samples <- if ("sample" %in% names(data)) split(data, data$sample) else list(data)
# A few rows load and compile whatever a first fit must.
invisible(capture.output(try(suppressWarnings(fit(head(samples[[1]], 120))), silent = TRUE)))
input <- file("stdin", "r")
while (length(least <- as.numeric(readLines(input, 1)))) {
  seconds <- c()
  while (sum(seconds) < least) {
    invisible(capture.output(taken <- system.time(estimates <- lapply(samples, fit), FALSE)))
    seconds <- c(seconds, taken[["elapsed"]])
  }
  shown <- format(unlist(estimates), digits = 12)
  cat("timed", format(packageVersion(package)), median(seconds), shown, "\n")
  flush(stdout())
}
