"""Describe a connectome by its edges as a whole, and by the parcel whose edges deviate most."""

from dataclasses import replace

import numpy as np

from ours_neuro.checks.base import CheckResult, roughly
from ours_neuro.checks.row import TINY
from ours_neuro.descriptions.base import Describer, Description, combine
from ours_neuro.descriptions.places import percent
from ours_neuro.descriptions.regions import contrast
from ours_neuro.descriptions.scan import MEAN_SIZE_OF_NOISE, Scan
from ours_neuro.errors import listed


def describe_connectome(scan: Scan) -> Description:
    """Return what the leading checks saw in a connectome, at one parcel."""
    describers: dict[str, Describer] = {
        "coverage": describe_dead_parcels,
        "focal": describe_odd_parcel,
        "shift": describe_mean_edge,
    }
    return combine(scan, describers, largest=_describe_furthest_parcel)


def describe_dead_parcels(scan: Scan, result: CheckResult) -> Description:
    """Return which parcels have no edges, or else the share of the edges that have no data."""
    network = scan.network
    is_dead = (network.sums(scan.known) == 0) & (network.degrees > 0)
    names = np.array(network.parcels)[is_dead].tolist()
    share = float(np.mean(~scan.known))

    sentence = f"{percent(share)} of its edges have no data"
    if len(names) == 1:
        sentence = f"the parcel {names[0]} is constant or missing, so {sentence}"
    elif names:
        sentence = f"the parcels {listed(names)} are constant or missing, and {sentence}"
    return Description(sentence, int(scan.known.argmin()), {"share": share, "parcels": len(names)})


def describe_mean_edge(scan: Scan, result: CheckResult) -> Description:
    """Return the mean of all the edges, and the share of them that lie on that side of usual."""
    mean = float(scan.values[scan.known].mean(dtype=float))
    usual = float(scan.expected[scan.known].mean(dtype=float))
    share = float(np.mean((scan.deviation[scan.known] > 0) == (mean > usual)))
    side = "higher" if mean > usual else "lower"
    sentence = (
        f"{percent(share)} of its edges are {side} than usual, and their mean is "
        f"{contrast(mean, usual)}"
    )
    return Description(sentence, numbers={"offset": mean - usual, "share": share})


def parcel_deviations(scan: Scan) -> np.ndarray:
    """Return how many times as much as usual each parcel's edges deviate, as ``(n_parcels,)``."""
    usual = scan.network.sums(MEAN_SIZE_OF_NOISE * scan.spread * scan.known)
    return scan.network.sums(np.abs(scan.deviation)) / np.maximum(usual, TINY)


def describe_odd_parcel(scan: Scan, result: CheckResult) -> Description:
    """Return how far the edges of the check's parcel deviate."""
    return _describe_parcel(scan, result.finding.location)


def _describe_furthest_parcel(scan: Scan) -> Description:
    description = _describe_parcel(scan, int(scan.once(parcel_deviations).argmax()))
    return replace(description, sentence=f"where it deviates most, {description.sentence}")


def _describe_parcel(scan: Scan, parcel: int) -> Description:
    """Return a parcel's deviation beside the others'. The location is its furthest edge."""
    network = scan.network
    deviations = scan.once(parcel_deviations)
    is_its_edge = (network.ends == parcel).any(axis=0) & scan.known
    sentence = (
        f"the {is_its_edge.sum():,} edges of the parcel {network.parcels[parcel]} deviate "
        f"{roughly(deviations[parcel])} times as much as usual, against "
        f"{roughly(np.median(deviations))} times for its median parcel"
    )
    feature = int(np.argmax(np.abs(scan.z) * is_its_edge))
    return Description(sentence, feature, {"parcel": parcel, "times": float(deviations[parcel])})
