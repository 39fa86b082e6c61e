# Rscript peer.R NAME FORMULA FAMILY TABLE...: Laplace ML, or REML for the Gaussian, on each table.
# Prints the total time as JSON.
arguments <- commandArgs(trailingOnly = TRUE)
name <- arguments[1]
suppressMessages(library(name, character.only = TRUE))
formula <- as.formula(arguments[2])
family <- arguments[3]
tables <- lapply(arguments[-(1:3)], read.csv, stringsAsFactors = TRUE)

by_lme4 <- function(data) switch(family,
  gaussian = lmer(formula, data),
  "negative-binomial" = glmer.nb(formula, data),
  glmer(formula, data, family)
)
by_glmmtmb <- function(data) {
  chosen <- switch(family, gamma = Gamma(link = "log"), "negative-binomial" = nbinom2(), family)
  glmmTMB(formula, data, chosen, REML = family == "gaussian")
}
fit <- function(data) suppressMessages(suppressWarnings(
  if (name == "lme4") fixef(by_lme4(data)) else fixef(by_glmmtmb(data))$cond
))
invisible(try(fit(tables[[1]][seq(1, nrow(tables[[1]]), length.out = min(300, nrow(tables[[1]]))), ]), silent = TRUE))
elapsed <- system.time(for (data in tables) coef <- fit(data))[["elapsed"]]
cat(sprintf('{"seconds": %g, "coef": [%s], "version": "%s"}\n',
            elapsed, paste(format(coef, digits = 12), collapse = ", "), packageVersion(name)))
