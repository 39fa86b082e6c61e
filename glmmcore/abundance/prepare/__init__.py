"""From the inputs to the cells that are modelled: `gather`, `cohort`, `covariates` and `subsample`."""
