# Rscript peers.R PACKAGE FILE: fit FILE (id, t, y, regressors) with PACKAGE.
# Prints the package's version, the seconds taken and the estimates, or nothing if it is absent.
arguments <- commandArgs(trailingOnly = TRUE)
package <- arguments[1]
if (!suppressMessages(require(package, character.only = TRUE, quietly = TRUE))) quit()

data <- read.csv(arguments[2])
x <- as.matrix(data[, -(1:3), drop = FALSE])
fit <- switch(package,
  cquad = function() cquad_pseudo(data$id, data$y, x)$coefficients,
  survival = function() coef(clogit(data$y ~ x + strata(data$id)))
)
invisible(capture.output(seconds <- system.time(estimates <- fit())[["elapsed"]]))
cat(format(packageVersion(package)), seconds, format(estimates, digits = 12), "\n")
