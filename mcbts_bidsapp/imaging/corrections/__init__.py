"""Artefacts that are estimated from the images and taken out of them."""
