"""The fit of a model with a regression, or with a few parameters that many small groups share."""
