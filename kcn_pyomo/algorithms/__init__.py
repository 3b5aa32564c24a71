"""Methods that turn a compiled instance into a placement and a bound."""
