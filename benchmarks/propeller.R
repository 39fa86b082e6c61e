# Rscript propeller.R TRIALS RESULTS: speckle's propeller (Phipson et al. 2022), on logits and on arcsines.
# As in its vignette, pairs go into the design, and further repeats make the donor a random effect in limma.
suppressMessages({
  library(speckle)
  library(limma)
})

p_values <- function(shares, label, donor) {
  repeats <- max(table(donor))
  if (repeats > 2) {
    design <- model.matrix(~label)
    correlation <- duplicateCorrelation(shares$TransformedProps, design, block = donor)$consensus.correlation
    fit <- lmFit(shares$TransformedProps, design, block = donor, correlation = correlation)
    return(eBayes(fit)$p.value[, 2])
  }
  design <- if (repeats == 2) model.matrix(~ 0 + label + donor) else model.matrix(~ 0 + label)
  contrast <- c(-1, 1, rep(0, ncol(design) - 2))
  propeller.ttest(shares, design, contrast, robust = TRUE, trend = FALSE, sort = FALSE)$P.Value
}

arguments <- commandArgs(trailingOnly = TRUE)
results <- file(arguments[2], "w")
for (line in readLines(arguments[1])) {
  values <- scan(text = line, quiet = TRUE)  # samples, then their labels, their donors and the counts
  samples <- values[1]
  label <- factor(values[1 + seq_len(samples)])
  donor <- factor(values[1 + samples + seq_len(samples)])
  counts <- matrix(values[-seq_len(1 + 2 * samples)], ncol = samples)
  for (transform in c("logit", "asin")) {
    shares <- suppressMessages(convertDataToList(counts, "counts", transform))
    writeLines(paste(suppressWarnings(p_values(shares, label, donor)), collapse = " "), results)
  }
}
close(results)
