"""Thresholds that several steps share. Those that name no source are conventions or rules of thumb."""

SIGNIFICANCE = 0.05  # the default `fdr`: a q-value below this is a finding
BORDERLINE = 2  # a q-value from the study's `fdr` up to this many times as much is called borderline
FEWEST_HIDDEN = 3  # the report mentions new findings without one donor only if there are at least this many
# The counts that a tested gene has in enough samples, in a library of the median size. It is the default of
# edgeR's filterByExpr.
LEAST_GENE_COUNT = 10
POWER = 0.8  # that a study is planned for
# Other types are said to explain a type's change only if they account for at least this fraction of it, on
# the log scale.
LEAST_EXPLAINED = 0.5

# Sizes far beyond real use. Past them a column was almost surely given the wrong role.
MAX_DONORS = 50_000
MAX_LABELS = 2_000
MAX_OUTCOMES = 2_000
MAX_LEVELS = 100  # of one factor
MAX_TERMS = 200

# Limits of time and memory.
MAX_LEVELS_IN_PAIRS = 20  # a factor with more has pairs with its reference only
MAX_CROSSED_BATCHES = 1_000  # of one column; they are solved for together, at a cost of their number cubed
MAX_DESIGN_ENTRIES = 200_000_000  # distinct rows times terms: 1.6 GB of doubles
MAX_CELLS_TO_SUBSAMPLE = 10**9 - 1  # numpy's bound on a hypergeometric draw
