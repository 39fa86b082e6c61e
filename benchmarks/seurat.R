# Rscript benchmarks/seurat.R: writes the simulated Seurat object of the manual's recipe. Needs SeuratObject 5.
library(SeuratObject)
set.seed(1)
types <- c("CD4 T", "CD8 T", "B", "NK", "Monocyte", "DC")

# Monocytes are twice as common in disease.
cells_of <- function(number) {
  condition <- if (number > 8) "disease" else "healthy"
  weights <- c(30, 20, 12, 10, 15, 5) * rlnorm(6, 0, 0.2)
  weights[5] <- weights[5] * if (condition == "disease") 2 else 1
  labels <- sample(types, sample(400:800, 1), replace = TRUE, prob = weights)
  data.frame(orig.ident = paste0("D", number), condition, label = labels)
}
cells <- do.call(rbind, lapply(1:16, cells_of))
rownames(cells) <- paste0("cell", seq_len(nrow(cells)))

# An object must have some expression, though the recipe uses none.
counts <- matrix(rpois(2 * nrow(cells), 0.1), 2, dimnames = list(c("gene1", "gene2"), rownames(cells)))
object <- CreateSeuratObject(as(counts, "CsparseMatrix"), meta.data = cells[c("orig.ident", "condition")])
Idents(object) <- factor(cells$label, types)
saveRDS(object, "docs/simulated_seurat.rds", compress = "xz")
