# Rscript peer.R NAME FORMULA FAMILY TABLE...: Laplace ML on each table. Prints the total time as JSON.
arguments <- commandArgs(trailingOnly = TRUE)
name <- arguments[1]
suppressMessages(library(name, character.only = TRUE))
formula <- as.formula(arguments[2])
family <- switch(arguments[3], binomial = binomial(), poisson = poisson(), gamma = Gamma(link = "log"))
tables <- lapply(arguments[-(1:3)], read.csv, stringsAsFactors = TRUE)

fit <- function(data) suppressMessages(suppressWarnings(
  if (name == "lme4") fixef(glmer(formula, data, family)) else fixef(glmmTMB(formula, data, family))$cond
))
invisible(try(fit(tables[[1]][seq(1, nrow(tables[[1]]), length.out = min(300, nrow(tables[[1]]))), ]), silent = TRUE))
elapsed <- system.time(for (data in tables) coef <- fit(data))[["elapsed"]]
cat(sprintf('{"seconds": %g, "coef": [%s], "version": "%s"}\n',
            elapsed, paste(format(coef, digits = 12), collapse = ", "), packageVersion(name)))
