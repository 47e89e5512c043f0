"""The command line: from its arguments to a finished run's folder."""
