"""Read a FreeSurfer subject's folder. Lengths are in metres."""
