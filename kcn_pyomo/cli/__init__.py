"""The `kcn` command. Commands import the library late, so that `--help` is instant."""
