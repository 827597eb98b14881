"""Monthly statistics, bias adjustment of the predictors, and standardization."""
