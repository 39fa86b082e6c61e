"""The kinds of `Doubt`. Logic reads a doubt's kind, and never its text."""

# The design. These are saved in record.json, so their values must not change.
NOT_A_CELL_TYPE = "no-type"  # a column of counts is a total, or a measurement
NESTED_GATES = "gates"  # some counts lie inside others
SUMMARY_ROW = "summary"  # a sample is the mean or SD of the others
DENOMINATOR = "denominator"  # a total is the whole, of which the counts are only some cells
OTHER_STATISTIC = "statistic"  # a count is named as a median or a share
PANELS = "panels"  # the values of a column have cell types of their own
REUSED_ID = "reused"  # one donor's id has two sexes or two genotypes
UNASSIGNED_ID = "nobody"  # an id or a level is `Doublet` or the like
LOST_DONORS = "lost"  # a covariate or a batch is not known for some donors
EMPTY_DONORS = "empty"  # every count of some donors is 0
DESCRIBES_TYPES = "of-types"  # a covariate or a batch has one value for each cell type
CLUSTERED_DONORS = "nested"  # donors that share the value of an unused column are alike
EXPLAINS_COMPOSITION = "driver"  # an unused column explains the samples' composition

# The input.
NOT_SINGLE_CELLS = "not-single-cells"  # a table of counts or shares was read as single cells
PERCENTAGES = "percentages"  # shares were read as counts
EXACTLY_100_CELLS = "exactly-100-cells"
SCALED_COUNTS = "scaled-counts"  # every sample adds up to about a power of ten
UNUSED_COUNT = "unused-count"  # a column is named as a count, yet each row was taken as one cell
UNUSED_DONOR_TABLE = "unused-donor-table"

# The cohort.
UNMATCHED_FILTER = "unmatched-filter"  # a value to drop never occurs
PARTLY_KNOWN = "partly-known"  # a covariate or a batch is known for only some of a sample's cells
SPELLING = "spelling"  # values differ only in case or spacing, or seem to mean "not known"
TOO_FEW_DONORS = "too-few-donors"
ONE_CELL_A_SAMPLE = "one-cell-a-sample"

# Gates and lineages.
CHILD_EXCEEDS_PARENT = "child-exceeds-parent"
OVERLAPPING_GATES = "overlapping-gates"
NO_TOTAL = "no-total"  # gates overlap, and none holds all the others
CROSSED_LINEAGES = "crossed-lineages"  # a label lies in two coarser ones
UNKNOWN_LINEAGE = "unknown-lineage"

# The covariates.
LOST_LEVEL = "lost-level"  # a whole group was left out
ODD_REFERENCE = "odd-reference"  # there is a control group, and it is not the reference
OUTLIER = "outlier"
CONSTANT_COVARIATE = "constant-covariate"
CONSTANT_IN_SUBGROUPS = "constant-in-subgroups"
PSEUDOREPLICATION = "pseudoreplication"  # a covariate of samples is taken for one of single cells
CELL_LEVEL_COVARIATE = "cell-level-covariate"

# The batches.
TOO_MANY_BATCHES = "too-many-batches"
REDUNDANT_BATCH = "redundant-batch"  # it has one value, or repeats the donor, the sample or another batch
ALIASED_BATCH = "aliased-batch"  # the covariates account for every difference between batches
CONFOUNDED_BATCH = "confounded-batch"

# Found only by `glmmcore init`.
POOLED_SAMPLES = "pooled-samples"  # a column tells apart samples that the model takes as replicates
UNREPLICATED = "unreplicated"  # each group of the user's question has one donor
NO_QUESTION = "no-question"  # no column can be compared
NOTHING_TO_TEST = "nothing-to-test"  # no column can be compared, and there are no labels to describe
POOR_COVARIATE = "poor-covariate"  # a covariate was switched on, though it makes a poor first model
TYPES_LIKE_SAMPLES = "types-like-samples"  # the columns of counts are named like samples
UNUSABLE_MARKERS = "unusable-markers"  # the default markers cannot label these cells
