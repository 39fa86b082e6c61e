# Rscript permanova.R TRIALS RESULTS: PERMANOVA on centred log-ratios, for the label after a covariate.
suppressMessages(library(vegan))
set.seed(1)
arguments <- commandArgs(trailingOnly = TRUE)
results <- file(arguments[2], "w")
for (line in readLines(arguments[1])) {
  values <- scan(text = line, quiet = TRUE)  # samples, their labels, donors and covariate, and the counts
  samples <- values[1]
  columns <- matrix(values[-1], nrow = samples)
  columns[, -(1:3)] <- log(columns[, -(1:3)] + 0.5)
  is_within_donors <- any(tapply(columns[, 1], columns[, 2], var) > 0, na.rm = TRUE)
  if (!is_within_donors && anyDuplicated(columns[, 2])) {
    # Whole donors must be permuted, which `how` does only if all have as many samples. So each gives its mean.
    columns <- rowsum(columns, columns[, 2]) / as.vector(table(columns[, 2]))
  }
  label <- if (all(columns[, 1] %in% 0:2)) factor(columns[, 1]) else splines::ns(columns[, 1], 3)
  donor <- factor(columns[, 2])
  covariate <- columns[, 3]
  logs <- columns[, -(1:3)]
  distances <- dist(logs - rowMeans(logs))
  scheme <- how(nperm = 199)
  if (is_within_donors) setBlocks(scheme) <- donor
  formula <- if (var(covariate) > 0) distances ~ covariate + label else distances ~ label
  tests <- suppressMessages(adonis2(formula, permutations = scheme, by = "terms"))
  writeLines(format(tests["label", "Pr(>F)"]), results)
}
close(results)
