"""Saving a file's treatments, outcomes, covariates or kits in a trial."""
