"""The works that a methods paragraph may cite, in the style of the APA."""

from typing import NamedTuple


class Reference(NamedTuple):
    """A work, as the text cites it and as the list of references gives it."""

    cited_as: str
    in_full: str

    def __str__(self) -> str:
        return self.cited_as


SPLIT_HALF = Reference(
    "Beaton et al., 2018",
    "Beaton, D., Sunderland, K. M., Uthirakumaran, A., Arnott, S. R., Bartha, R., Black, S. E., "
    "Casaubon, L., Freedman, M., Swartz, R. H., Symons, S., ONDRI Investigators, Binns, M. A., & "
    "Strother, S. C. (2018, August 1). Robust outlier detection for low and high-dimensional "
    "neuroimaging data with principal components analysis and split-half resampling "
    "[Presentation]. https://github.com/derekbeaton/ours",
)
GENERALISED_MCD = Reference(
    "Beaton, Sunderland, Levine, et al., 2018",
    "Beaton, D., Sunderland, K. M., Levine, B., Mandzia, J., Masellis, M., Swartz, R. H., … "
    "Strother, S. C. (2018). Generalization of the minimum covariance determinant algorithm for "
    "categorical and mixed data types. bioRxiv. https://doi.org/10.1101/333005",
)
FALSE_DISCOVERY_RATE = Reference(
    "Benjamini & Hochberg, 1995",
    "Benjamini, Y., & Hochberg, Y. (1995). Controlling the false discovery rate: A practical and "
    "powerful approach to multiple testing. Journal of the Royal Statistical Society: Series B, "
    "57(1), 289–300. https://doi.org/10.1111/j.2517-6161.1995.tb02031.x",
)
CORR_MAX = Reference(
    "Garthwaite & Koch, 2016",
    "Garthwaite, P. H., & Koch, I. (2016). Evaluating the contributions of individual variables to "
    "a quadratic form. Australian & New Zealand Journal of Statistics, 58(1), 99–119.",
)
RANDOMIZED_SVD = Reference(
    "Halko et al., 2011",
    "Halko, N., Martinsson, P. G., & Tropp, J. A. (2011). Finding structure with randomness: "
    "Probabilistic algorithms for constructing approximate matrix decompositions. SIAM Review, "
    "53(2), 217–288. https://doi.org/10.1137/090771806",
)
RESIDUAL_LIMITS = Reference(
    "Jackson & Mudholkar, 1979",
    "Jackson, J. E., & Mudholkar, G. S. (1979). Control procedures for residuals associated with "
    "principal component analysis. Technometrics, 21(3), 341–349. "
    "https://doi.org/10.1080/00401706.1979.10489779",
)
TLS_INFLUENCE = Reference(
    "Li & De Moor, 2002",
    "Li, B., & De Moor, B. (2002). Identification of influential observations on total least "
    "squares estimates. Linear Algebra and its Applications, 348, 23–39.",
)
OGK = Reference(
    "Maronna & Zamar, 2002",
    "Maronna, R. A., & Zamar, R. H. (2002). Robust estimates of location and dispersion for "
    "high-dimensional datasets. Technometrics, 44(4), 307–317. "
    "https://doi.org/10.1198/004017002188618509",
)
PCA_LEVERAGE = Reference(
    "Mejia et al., 2017",
    "Mejia, A. F., Nebel, M. B., Eloyan, A., Caffo, B., & Lindquist, M. A. (2017). PCA leverage: "
    "Outlier detection for high-dimensional functional magnetic resonance imaging data. "
    "Biostatistics, 18(3), 521–536.",
)
CRITICAL_LIMITS = Reference(
    "Pomerantsev & Rodionova, 2014",
    "Pomerantsev, A. L., & Rodionova, O. Y. (2014). Concept and role of extreme objects in "
    "PCA/SIMCA. Journal of Chemometrics, 28(5), 429–438. https://doi.org/10.1002/cem.2506",
)
DVARS = Reference(
    "Power et al., 2012",
    "Power, J. D., Barnes, K. A., Snyder, A. Z., Schlaggar, B. L., & Petersen, S. E. (2012). "
    "Spurious but systematic correlations in functional connectivity MRI networks arise from "
    "subject motion. NeuroImage, 59(3), 2142–2154. "
    "https://doi.org/10.1016/j.neuroimage.2011.10.018",
)
FORWARD_SEARCH = Reference(
    "Riani et al., 2009",
    "Riani, M., Atkinson, A. C., & Cerioli, A. (2009). Finding an unknown number of multivariate "
    "outliers. Journal of the Royal Statistical Society: Series B, 71(2), 447–466. "
    "https://doi.org/10.1111/j.1467-9868.2008.00692.x",
)
MCD = Reference(
    "Rousseeuw & Van Driessen, 1999",
    "Rousseeuw, P. J., & Van Driessen, K. (1999). A fast algorithm for the minimum covariance "
    "determinant estimator. Technometrics, 41(3), 212–223. "
    "https://doi.org/10.1080/00401706.1999.10485670",
)
HARMONIC_MEAN = Reference(
    "Wilson, 2019",
    "Wilson, D. J. (2019). The harmonic mean p-value for combining dependent tests. Proceedings of "
    "the National Academy of Sciences, 116(4), 1195–1200. https://doi.org/10.1073/pnas.1814092116",
)

_ALL = [value for value in list(globals().values()) if isinstance(value, Reference)]


def references_in(text: str) -> list[str]:
    """Return in full, and in the order of the alphabet, the works that a text cites."""
    return sorted(reference.in_full for reference in _ALL if reference.cited_as in text)
