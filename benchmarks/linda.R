# Rscript linda.R TRIALS RESULTS: LinDA (Zhou et al. 2022) with its defaults. The files are propeller.R's.
suppressMessages(library(LinDA))
arguments <- commandArgs(trailingOnly = TRUE)
results <- file(arguments[2], "w")
for (line in readLines(arguments[1])) {
  values <- scan(text = line, quiet = TRUE)
  samples <- values[1]
  labels <- data.frame(label = factor(values[1 + seq_len(samples)]))
  counts <- as.data.frame(matrix(values[-seq_len(1 + 2 * samples)], ncol = samples))
  capture.output(fit <- linda(counts, labels, "~label"))  # it prints how it treats zeros
  writeLines(paste(fit$output[[1]]$pvalue, collapse = " "), results)
}
close(results)
