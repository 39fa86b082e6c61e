# Rscript propeller.R TRIALS RESULTS: propeller's method (Phipson et al. 2022), that is, limma's robust
# moderated t on transformed shares. Repeated samples are blocked by donor.
suppressMessages(library(limma))
arguments <- commandArgs(trailingOnly = TRUE)
results <- file(arguments[2], "w")
for (line in readLines(arguments[1])) {
  values <- scan(text = line, quiet = TRUE)  # samples, then their labels, their donors and the counts
  samples <- values[1]
  label <- values[1 + seq_len(samples)]
  donor <- factor(values[1 + samples + seq_len(samples)])
  counts <- matrix(values[-seq_len(1 + 2 * samples)], ncol = samples)
  design <- if (nlevels(donor) < samples) model.matrix(~ label + donor) else model.matrix(~label)
  smoothed <- prop.table(counts + 0.5, 2)
  for (shares in list(qlogis(smoothed), asin(sqrt(prop.table(counts, 2))))) {
    moderated <- suppressWarnings(eBayes(lmFit(shares, design), robust = TRUE))
    writeLines(paste(moderated$p.value[, "label"], collapse = " "), results)
  }
}
close(results)
