"""Write a new subject's folder. Lengths are in mm, as in FreeSurfer's files."""
