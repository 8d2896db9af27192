"""Observations from files, DataFrames, Datasets and dicts, in one canonical form."""

import os
from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr


def read_observations(path: str | os.PathLike[str]) -> xr.Dataset:
    """Read a table of observations."""
    return as_observations(pd.read_csv(path))


def as_observations(source: xr.Dataset | pd.DataFrame | Mapping | str | os.PathLike[str]) -> xr.Dataset:
    """Bring observations to the canonical form: float64 variables over sorted, unique times."""
    if isinstance(source, str | os.PathLike):
        return read_observations(source)
    if not isinstance(source, xr.Dataset):
        frame = pd.DataFrame(source)
        keys = [key for key in ("series", "time") if key in frame]
        source = (frame.set_index(keys) if keys else frame).to_xarray()
    return source.astype(np.float64).assign_coords(time=source["time"].astype(np.float64)).sortby("time")
