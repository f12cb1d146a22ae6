"""From the moments of a record to fields. The diagnosis and the estimators share this work."""
