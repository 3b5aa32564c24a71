"""Files in and out: instances, solutions, topologies, tables and logs."""
