# Rscript milo.R K FOLDER...: miloR's neighbourhoods of each folder's cells, and its tests of them.
# places.csv has a row for each cell, with its donor last. groups.csv has a row for each donor, and a column
# for each way of grouping them. The results are members.mtx, p_values.txt and q_values.txt.
suppressMessages(library(miloR))
arguments <- commandArgs(trailingOnly = TRUE)
k <- as.integer(arguments[1])
for (folder in arguments[-1]) {
  set.seed(1)
  cells <- read.csv(file.path(folder, "places.csv"), colClasses = c(donor = "character"))
  groups <- read.csv(file.path(folder, "groups.csv"), row.names = "donor")
  places <- as.matrix(cells[-ncol(cells)])
  suppressMessages({
    milo <- buildGraph(places, k = k, d = ncol(places), transposed = TRUE)
    milo <- makeNhoods(milo, prop = 0.1, k = k, d = ncol(places), refinement_scheme = "graph")
    milo <- countCells(milo, samples = "donor", meta.data = cells)
    donors <- colnames(nhoodCounts(milo))
    tests <- lapply(groups[donors, , drop = FALSE], function(group) {
      design <- data.frame(group, row.names = donors)
      testNhoods(milo, design = ~group, design.df = design, fdr.weighting = "graph-overlap")
    })
  })
  Matrix::writeMM(nhoods(milo), file.path(folder, "members.mtx"))
  write(sapply(tests, `[[`, "PValue"), file.path(folder, "p_values.txt"), ncol(nhoods(milo)))
  write(sapply(tests, `[[`, "SpatialFDR"), file.path(folder, "q_values.txt"), ncol(nhoods(milo)))
}
