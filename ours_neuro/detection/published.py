"""The rule of Beaton and others (2018). It flags a fixed share of any cohort."""

import numpy as np

_LEVEL = 0.75
_BOOTSTRAPS = 1000
DISTANCES = ("sd", "md", "od")


def assess(
    sd: np.ndarray, md: np.ndarray, od: np.ndarray, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """Thresholds, and each row's exceedances. ``od`` is in-sample, one value per row."""
    thresholds = np.array(
        [pooled_threshold(sd), pooled_threshold(md), bootstrap_threshold(od, rng)]
    )
    return {"od": od, "thresholds": thresholds} | {
        f"{name}_exceedance": exceedances(values, threshold)
        for name, values, threshold in zip(DISTANCES, (sd, md, od[None]), thresholds, strict=True)
    }


def pooled_threshold(distances: np.ndarray) -> float:
    """The round(0.75 N)-th smallest of all N distances."""
    position = round(_LEVEL * distances.size) - 1
    return float(np.partition(distances, position, axis=None)[position])


def bootstrap_threshold(distances: np.ndarray, rng: np.random.Generator) -> float:
    """The same point of the bootstrap distribution, drawn as counts so that it stays small."""
    n_draws = _BOOTSTRAPS * len(distances)
    counts = rng.multinomial(n_draws, np.full(len(distances), 1 / len(distances)))
    return float(np.sort(distances)[np.searchsorted(np.cumsum(counts), round(_LEVEL * n_draws))])


def exceedances(distances: np.ndarray, threshold: float) -> np.ndarray:
    """The share of splits in which each row is at or above the threshold."""
    return np.mean((distances >= threshold) & (distances > 0), axis=0)


def flagged(shares: np.ndarray) -> np.ndarray:
    return shares >= _LEVEL
