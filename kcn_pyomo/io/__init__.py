"""Instance and solution files, and readers of users' topologies, tables and logs."""
