"""Tables with covariates that are known in advance, beside Chronos-2."""
