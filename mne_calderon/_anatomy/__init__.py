"""From images to a head model and a subject's folder."""
