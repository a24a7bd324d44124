"""A type checker for jaxtyping's import hook, to which a NumPy scalar is an array without axes."""

import functools

import numpy as np
from beartype import beartype


def _as_array(value):
    if type(value) is tuple:
        return tuple(map(_as_array, value))
    return np.asarray(value) if isinstance(value, np.floating) else value


def checked(function):
    inner = beartype(functools.wraps(function)(lambda *args, **kwargs: _as_array(function(*args, **kwargs))))

    @functools.wraps(function)
    def outer(*args, **kwargs):
        return inner(*_as_array(args), **{name: _as_array(value) for name, value in kwargs.items()})

    return outer
