"""Gather readouts that come with a trajectory."""

from dataclasses import replace

import numpy as np

from sparsescan.errors import InputError
from sparsescan.io.limits import check_plane, check_size, dimensions
from sparsescan.io.raw.epi import forwards
from sparsescan.io.raw.grid import Grid
from sparsescan.io.raw.noise import noise_covariance
from sparsescan.io.raw.readouts import SET, Readouts, Role, Space
from sparsescan.io.raw.reference import borrowed_maps
from sparsescan.scans.calibration.coils import LARGEST_REACH, SMALLEST_REACH
from sparsescan.scans.calibration.delays import delay_corrected
from sparsescan.scans.calibration.reference import dense_reach, maps_from_trajectory
from sparsescan.scans.noncartesian import NonCartesianKSpace
from sparsescan.scans.trajectories import BAND_EDGE

# A path in the right unit ends near the band's edge at 0.5; a spiral may overshoot it a little.
_SHORTEST_REACH, _LONGEST_REACH = 0.3, 0.55
_FLAT_BAND = 0.5  # of a noise scan: the receiver's filter rolls off beyond the object's band
_MOST_POOLED = 256


def noncartesian_scan(
    raw: Readouts, place: int, frame: int, borrowed: dict | None, notes: list[str]
) -> NonCartesianKSpace:
    """`borrowed` keeps the maps of each slice once they are found. With None, none are sought."""
    numbers = raw.select(place, frame, notes)
    numbers = numbers[raw.table["role"][numbers] == Role.IMAGE]
    if (lone := raw.table["samples"][numbers] < 2).any():
        notes.append(f"Left out {lone.sum()} records of a single sample.")
        numbers = numbers[~lone]
    table, shape = raw.table[numbers], raw.space.matrix[1:]
    if raw.space.matrix[0] > 1 or len(np.unique(table["partition"])) > 1:
        raise InputError("the trajectory is 3-D, and only 2-D ones are read")
    if min(shape) < 2 or not len(table):
        raise InputError("the header gives no image size, or there are no readouts")
    check_plane((table["coils"][0], *shape))
    check_size("a scan", (table["coils"][0], table["samples"].sum()))

    layout = (len(table), -1) if len(np.unique(table["samples"])) == 1 else (-1,)
    data = np.concatenate([raw.samples(number) for number in numbers], axis=1)
    data = data.reshape(*data.shape[:1] if len(data) > 1 else (), *layout)
    path = _path(raw, numbers, [] if raw.from_sequence else notes).reshape(*layout, 2)
    # A sequence gives the path that was meant, while a file's own may have been measured.
    if raw.from_sequence and path.ndim == 3 and np.isfinite(data).all():
        path, delay = delay_corrected(path, data.reshape(-1, *path.shape[:2]), shape)
        if delay:
            notes.append(f"Corrected the path for gradient delays of up to {delay:.2f} samples.")
    inside = (np.abs(path) <= BAND_EDGE).all(axis=-1)
    if not inside.all():
        notes.append(f"Left out {np.sum(~inside):,} samples beyond the edge of the image's band.")
    times = None
    if table["dwell"].all():
        times = np.concatenate([np.arange(row["samples"]) * row["dwell"] for row in table])
        times = times.reshape(layout)
    notes.append(
        "The file gives no dwell time, so the samples have no times."
        if times is None
        else "Times count from each readout's first sample."
    )
    covariance = noise_covariance(raw, numbers[0], _FLAT_BAND, notes)
    maps, key = None, (place, table["coils"][0])
    if borrowed is not None and table["coils"][0] > 1:
        if key not in borrowed:
            borrowed.clear()  # slices come one after another
            borrowed[key] = _borrowed_maps(raw, place, numbers, path[inside], covariance, notes)
        maps = borrowed[key]
    return NonCartesianKSpace(
        data,
        np.where(inside[..., None], path, path.clip(-0.5, 0.5)),
        shape,
        times=times,
        sensitivities=maps,
        noise_covariance=covariance,
        mask=inside,
    )


def _path(raw: Readouts, numbers: np.ndarray, notes: list[str]) -> np.ndarray:
    assert raw.positions is not None
    stored = np.concatenate([raw.positions(number)[:, 1::-1] for number in numbers])
    return cycles_per_pixel(stored, raw.space, notes)


def _borrowed_maps(
    raw: Readouts,
    place: int,
    own: np.ndarray,
    path: np.ndarray,
    covariance: np.ndarray | None,
    notes: list[str],
) -> np.ndarray | None:
    """From a Cartesian reference scan, or from all the frames if they cover more of the centre."""
    _, rows, columns = raw.space.matrix
    first, mask = raw.table[own[0]], np.ones((rows, columns), bool)
    if raw.reference_space not in (None, raw.space) and len(raw.in_slice(place, Role.REFERENCE)):
        grid, whole = Grid(1, rows, columns, columns, False), replace(raw.space, oversampling=1)
        cartesian = forwards(replace(raw, space=whole), [])
        found = borrowed_maps(cartesian, own, mask, grid, (place, 0), covariance, notes)
        return found.maps if found else None
    numbers = raw.in_slice(place, Role.IMAGE)
    table = raw.table[numbers]
    alike = (table["frame"][:, SET:] == first["frame"][SET:]).all(axis=1)
    numbers = numbers[alike & (table["coils"] == first["coils"]) & (table["samples"] > 1)]
    numbers = numbers[np.argsort(np.abs(numbers - own.mean()), kind="stable")[:_MOST_POOLED]]
    reach = dense_reach(path, mask.shape)
    if len(numbers) <= len(own) or reach >= LARGEST_REACH // 2:
        return None
    pooled = _path(raw, numbers, [])
    if dense_reach(pooled, mask.shape) <= max(reach, SMALLEST_REACH - 1):
        return None
    data = np.concatenate([raw.samples(number) for number in numbers], axis=1).astype(complex)
    notes.append("Estimated the coil maps from the frames together, whose shots are interleaved.")
    covariance = (
        np.eye(len(data)) * np.mean(np.abs(data) ** 2) if covariance is None else covariance
    )
    return maps_from_trajectory(pooled, data, mask.shape, covariance)


def cycles_per_pixel(path: np.ndarray, space: Space, notes: list[str]) -> np.ndarray:
    """ISMRMRD fixes no unit, so take the one that brings ([ky,] kx) nearest to the band's edge."""
    shape = np.array(space.matrix[-path.shape[1] :])
    pixel = np.array(space.field_of_view[-path.shape[1] :]) / shape
    units = {
        "cycles per pixel": 1.0,
        "cycles per field of view": 1 / shape,
        "radians per pixel": 1 / (2 * np.pi),
        "cycles per metre": pixel,
        "radians per metre": pixel / (2 * np.pi),
    }
    if path.shape[1] == 1:
        units["cycles per field of view, without its oversampling"] = space.oversampling / shape
    misses = {
        name: abs(reach - 0.5)
        for name, factor in units.items()
        if _SHORTEST_REACH <= (reach := np.abs(path * factor).max()) <= _LONGEST_REACH
    }
    if not misses:
        raise InputError(
            f"the trajectory reaches {np.abs(path).max():.4g}, which fits an image of "
            f"{dimensions(space.matrix[1:])} in no usual unit; scale it to ±0.5"
        )
    unit = min(misses, key=misses.__getitem__)
    notes.append(f"Took the trajectory as (kx, ky) in {unit}, which brings it to the band's edge.")
    return path * units[unit]
