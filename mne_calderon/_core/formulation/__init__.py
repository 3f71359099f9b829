"""The symmetric system, its preconditioners and its costs."""
