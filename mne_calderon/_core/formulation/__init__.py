"""The symmetric system, its preconditioners, loads and lead fields."""
