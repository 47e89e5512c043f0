"""From a Python function to the list of torch operators that it runs."""
