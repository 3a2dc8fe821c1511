"""From a table and a formula to the arrays that estimators read."""
