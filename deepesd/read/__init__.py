"""Any CF file or station table to canonical daily fields."""
