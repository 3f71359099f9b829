"""Forward solutions for a table of subjects."""
