"""Write a new subject's folder."""
