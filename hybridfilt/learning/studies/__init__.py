"""The papers' studies: the methods that each compares, and their scores. The field study is in ``field/study``.

A method is a `Task`. The command shares a task's runs among chunks and processes; from Python, one call runs them all::

    results = {name: task(torch.arange(runs), torch.device("cpu")) for name, task in tasks.items()}
"""
