"""Instance, solution and result files, and users' own files made into an instance.

Start with `instance_file.py` for our files, and with `importing` for theirs.
"""
