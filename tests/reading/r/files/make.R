# Writes the simulated files beside it: `Rscript make.R tables`, and so too `seurat` and `experiment`.
# They were made with R 4, SeuratObject 5 and Bioconductor 3.16. The tests need no R.
cells <- paste0("c", 1:12)
genes <- c("PTPRC", "EPCAM", "DCN", "MT-CO1", "G5")
counts <- outer(1:5, 1:12, function(gene, cell) (gene * cell) %% 7)
dimnames(counts) <- list(genes, cells)
places <- outer(1:12, 1:4, function(cell, axis) cell + axis / 8)
dimnames(places) <- list(cells, paste0("PC_", 1:4))
obs <- data.frame(donor = rep(c("D1", "D2", "D3"), 4), row.names = cells)
obs$stage <- factor(rep(c("late", "early"), 6), c("late", "unused", "early"))

tables <- function() {
  frame <- data.frame(text = c("caf\u00e9", NA, "NA"), whole = c(1L, NA, 3L), real = c(0.5, NA, NaN))
  frame$latin <- iconv(c("\u00e9", "a", NA), "UTF-8", "latin1")
  frame$flag <- c(TRUE, NA, FALSE)
  frame$level <- factor(c("b", NA, "a"), c("b", "a"))
  frame$na_level <- addNA(frame$level)
  frame$day <- as.Date(c("2020-02-29", NA, "1969-12-31"))
  frame$time <- as.POSIXct(c("2020-06-01 23:30:00", NA, "2020-01-01 00:00:01"), tz = "Europe/Paris")
  frame$down <- 3:1
  frame$deferred <- as.character(c(1e5, NA, 0.25))
  frame$sorted <- sort(c(3, 1, 2))
  frame$scaled <- scale(1:3)
  bits <- writeBin(c(-2L, -1L, 0L, NA, 1L, 2097152L), raw(), endian = "little") # -2, NA and 2^53 + 1
  frame$long <- structure(readBin(bits, "double", 3, endian = "little"), class = "integer64")
  frame$nested <- list(1, 1:2, "a")
  frame <- cbind(frame, whole = 7:9)
  saveRDS(frame, "types.rds")
  saveRDS(frame, "types_version_2.rds", version = 2, compress = "bzip2")
  saveRDS(obs, "as_text.rds", ascii = TRUE, compress = FALSE)

  two_ways <- table(donor = obs$donor, type = rep(c("B", "T", "T", "T"), 3))
  unnamed <- matrix(1:6, 3, dimnames = list(c("D1", "D2", "D3"), c("B", "T")))
  three_ways <- xtabs(n ~ ., cbind(expand.grid(a = c("y", "x"), b = c("p", "q"), c = c("u", "v")), n = 1:8))
  flat <- ftable(three_ways)
  study <- list(cells = obs, title = "simulated")
  save(two_ways, unnamed, three_ways, flat, study, file = "several.RData", compress = "xz")

  # Beside the table lies all that is no data. Nothing may run it.
  code <- new.env(parent = .BaseNamespaceEnv)
  delayedAssign("promise", file.create("was_run"), baseenv(), code)
  code$compiled <- compiler::cmpfun(function(a, b = 2) { for (i in 1:3) a[i] <- b; function() donor(a) })
  code$call <- quote(file.create("was_run"))
  code$bytes <- as.raw(1:5)
  code$package <- as.environment("package:stats")
  suppressWarnings(save(code, obs, file = "with_code.rda"))
  saveRDS(Matrix::Matrix(counts, sparse = TRUE), "only_counts.rds")
}

seurat <- function() {
  library(SeuratObject)
  sparse <- as(counts, "CsparseMatrix")
  old <- CreateSeuratObject(CreateAssayObject(sparse), meta.data = obs)
  old[["pca"]] <- CreateDimReducObject(places, key = "PC_", assay = "RNA")
  saveRDS(old, "seurat_assay.rds")

  # The second part lacks a gene, and the table is then put in another order than the layers.
  parts <- list(sparse[, 7:12], sparse[-2, 1:6])
  parts <- lapply(parts, function(part) CreateSeuratObject(part, meta.data = obs[colnames(part), ]))
  split <- merge(parts[[1]], parts[[2]])
  split[["pca"]] <- CreateDimReducObject(places[colnames(split), ], key = "PC_", assay = "RNA")
  Idents(split) <- factor(ifelse(colnames(split) %in% cells[1:3], "T", "B"), c("T", "B"))
  split@meta.data <- split@meta.data[cells, ]
  saveRDS(split, "seurat_split.rds")

  renamed <- old
  rownames(renamed@meta.data) <- NULL # as a join by dplyr leaves it
  saveRDS(renamed, "seurat_without_names.rds")
}

experiment <- function() {
  library(SingleCellExperiment)
  described <- DataFrame(obs)
  described$donor <- Rle(described$donor)
  x <- SingleCellExperiment(list(logcounts = log1p(counts), counts = counts), colData = described)
  reducedDim(x, "pca") <- places
  saveRDS(x, "experiment.rds")
  counts(x) <- DelayedArray::DelayedArray(counts)
  saveRDS(x, "experiment_delayed.rds")
}

invisible(match.fun(commandArgs(TRUE))())
