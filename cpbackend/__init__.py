"""Common change points in huge panels, on NumPy, JAX or CuPy."""

from cpbackend import datasets, functional, metrics, simulate, theory, weights
from cpbackend.arrays import covariance, cusum, panel_cusums, summarize
from cpbackend.backend import BackendUnavailableError, asarray, available_backends
from cpbackend.estimators.denoise import tv_denoise
from cpbackend.estimators.detect import detect
from cpbackend.estimators.lars import group_fused_lars, ls_tv
from cpbackend.estimators.lasso import group_fused_lasso, group_fused_lasso_path, lambda_max
from cpbackend.estimators.locate import locate
from cpbackend.estimators.regression import regression_breaks, regression_cusum_test
from cpbackend.estimators.sbs import sbs, sbs_mvts
from cpbackend.estimators.segment import segment
from cpbackend.inputs.labelled import LabelledPanel
from cpbackend.io.read import read_panel
from cpbackend.result import Segmentation
from cpbackend.stats.summary import Summary
from cpbackend.streaming import stream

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
    "datasets",
    "detect",
    "functional",
    "group_fused_lars",
    "group_fused_lasso",
    "group_fused_lasso_path",
    "lambda_max",
    "locate",
    "ls_tv",
    "metrics",
    "panel_cusums",
    "read_panel",
    "regression_breaks",
    "regression_cusum_test",
    "sbs",
    "sbs_mvts",
    "segment",
    "simulate",
    "stream",
    "summarize",
    "theory",
    "tv_denoise",
    "weights",
]
