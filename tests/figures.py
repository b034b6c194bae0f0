"""Reading a figure back from its artists."""

import io

import numpy as np


def chart(figure, label):
    return next(axes for axes in figure.axes if axes.get_label() == label)


def drawn(axes, gid):
    return next(artist for artist in axes.get_children() if artist.get_gid() == gid)


def heat(figure):
    return chart(figure, "heat map").images[0].get_array().filled(np.nan)


def texts(labels):
    return [label.get_text() for label in labels]


def saved(figure, kind="svg"):
    figure.savefig(image := io.BytesIO(), format=kind)
    return image.getvalue()
