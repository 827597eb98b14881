"""VALUE indices and scores, predictor checks, ensemble statistics, explanations and reports."""
