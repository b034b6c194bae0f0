"""Common change points in huge panels, on NumPy, JAX or CuPy."""

from cpbackend import simulate, weights
from cpbackend.arrays import covariance, cusum, panel_cusums, summarize
from cpbackend.backend import BackendUnavailableError, asarray, available_backends
from cpbackend.estimators.locate import locate
from cpbackend.inputs.labelled import LabelledPanel
from cpbackend.result import Segmentation
from cpbackend.stats.summary import Summary

__version__ = "0.1.0"

__all__ = [
    "BackendUnavailableError",
    "LabelledPanel",
    "Segmentation",
    "Summary",
    "asarray",
    "available_backends",
    "covariance",
    "cusum",
    "locate",
    "panel_cusums",
    "simulate",
    "summarize",
    "weights",
]
