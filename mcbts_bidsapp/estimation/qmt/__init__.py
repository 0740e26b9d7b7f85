"""Quantitative magnetization transfer (qMT): the two- and three-pool fits."""
