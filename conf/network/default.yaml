# The job's own network.
hidden: null    # its width, or for train a list of widths; null is the job's default
