"""Common change points in huge panels, on NumPy, JAX, CuPy or PyTorch."""

# `cli` comes first, so that Ctrl-C ends the command quietly while the rest loads.
from cpbackend import cli as cli
from cpbackend import datasets, functional, metrics, simulate, theory, weights
from cpbackend.arrays import covariance, cusum, panel_cusums, summarize
from cpbackend.backend import BackendUnavailableError, asarray, available_backends
from cpbackend.inputs.labelled import LabelledPanel
from cpbackend.io.archive import load, save
from cpbackend.io.read import read_panel
from cpbackend.methods.detect.detect import detect
from cpbackend.methods.detect.each import detect_each
from cpbackend.methods.lars.lars import group_fused_lars, ls_tv
from cpbackend.methods.lasso.denoise import tv_denoise
from cpbackend.methods.lasso.lasso import group_fused_lasso, group_fused_lasso_path, lambda_max
from cpbackend.methods.locate.locate import locate
from cpbackend.methods.monitor.alarms import Alarm
from cpbackend.methods.monitor.monitor import Monitor, monitor
from cpbackend.methods.monitor.step import monitor_step
from cpbackend.methods.regression.panel import panel_breaks
from cpbackend.methods.regression.regression import regression_breaks, regression_cusum_test
from cpbackend.methods.sbs.sbs import sbs, sbs_mvts
from cpbackend.methods.segment.segment import segment
from cpbackend.result import Segmentation
from cpbackend.segmentations import Segmentations
from cpbackend.stats.summary import Summary
from cpbackend.streaming import stream

__version__ = "0.2.0"

__all__ = [
    "Alarm",
    "BackendUnavailableError",
    "LabelledPanel",
    "Monitor",
    "Segmentation",
    "Segmentations",
    "Summary",
    "asarray",
    "available_backends",
    "covariance",
    "cusum",
    "datasets",
    "detect",
    "detect_each",
    "functional",
    "group_fused_lars",
    "group_fused_lasso",
    "group_fused_lasso_path",
    "lambda_max",
    "load",
    "locate",
    "ls_tv",
    "metrics",
    "monitor",
    "monitor_step",
    "panel_breaks",
    "panel_cusums",
    "read_panel",
    "regression_breaks",
    "regression_cusum_test",
    "save",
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
