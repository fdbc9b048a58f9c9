"""From a table to rows, and from parameter values to what each row is expected to be."""
