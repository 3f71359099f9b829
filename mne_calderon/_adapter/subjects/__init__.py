"""A FreeSurfer subject's folder, where the steps of anatomy read and write."""
