"""A methods paragraph, built from what ran."""

from ours_neuro.detection.model import Model
from ours_neuro.options import VerdictOptions

_CITATIONS = {
    "Beaton": "Beaton D. and others (2018). Robust outlier detection for low and high-dimensional "
    "neuroimaging data with principal components analysis and split-half resampling.",
    "Benjamini": "Benjamini Y., Hochberg Y. (1995). Controlling the false discovery rate. Journal "
    "of the Royal Statistical Society B 57, 289-300.",
    "Wilson": "Wilson D. J. (2019). The harmonic mean p-value for combining dependent tests. PNAS "
    "116, 1195-1200.",
    "Mejia": "Mejia A. F. and others (2017). PCA leverage: outlier detection for high-dimensional "
    "functional magnetic resonance imaging data. Biostatistics 18, 521-536.",
}


def describe_methods(
    model: Model, options: VerdictOptions, kind: str, n_new: int
) -> tuple[str, list[str]]:
    fit = model.options
    choice = "as reproducible" if fit.n_components is None else "on request"
    sentences = [
        f"{len(model.trains)} observations of {model.embedding.n_features} values were analysed "
        f"with split-half PCA (Beaton and others, 2018; {fit.n_splits} splits, fraction "
        f"{fit.split_fraction}, scaling {fit.scale}, {model.solver} solver, seed {fit.seed}). "
        f"{model.n_components} component(s) were kept {choice}."
    ]
    if kind == "volumes":
        sentences.append(
            "The frames were detrended and split in blocks of time. DVARS and PCA leverage "
            "(Mejia and others, 2017) were computed beside the predicted distances."
        )
    if adjusted := dict.fromkeys(term.name for term in model.terms):
        sentences.append(f"The effects of {', '.join(adjusted)} were removed by robust regression.")
    if options.rule == "published":
        sentences.append(
            "Observations were flagged if their predicted SD or MD reached the pooled 75% point "
            "in 75% of splits, or their in-sample OD reached the 75% point of its bootstrap."
        )
    else:
        sentences.append(
            f"{sum(~model.trains)} suspect observation(s) were withheld from training. The checks "
            f"({', '.join(model.findings.evidence.p_values)}) gave p-values against a robust fit "
            "to the bulk, which were combined by their harmonic mean (Wilson, 2019). Outliers "
            f"were declared at a false discovery rate of {options.alpha} (Benjamini and Hochberg, "
            "1995)."
        )
    if n_new:
        sentences.append(f"{n_new} new observation(s) were judged against this cohort.")
    text = " ".join(sentences)
    return text, [citation for author, citation in _CITATIONS.items() if author in text]
