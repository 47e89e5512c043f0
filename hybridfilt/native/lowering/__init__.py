"""From a list of torch operators to arithmetic on single numbers, and loops over the arrays that are too large."""
