"""Find the relabellings that are far more likely than the labels as they stand.

"The best match is someone else" is no evidence: it holds for many rightly labelled scans.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ours_neuro.causes.base import Diagnosis
from ours_neuro.identity.similarity import Evidence, Similarity

# A relabelling must be so many times as likely, times the number of its kind that there are.
_ODDS = 5
_ANCHORED_FROM = 0.5  # its likeness to its own person, over that to the other
_OWN_RANGE = 2  # spreads below the usual likeness within a person
_LEAST_SHARE = 0.6  # of that likeness
_EITHER = "; which of them is wrongly labelled cannot be told"


@dataclass(frozen=True)
class Relabelling:
    margin: float  # the log of its odds, over those that are asked for
    claims: dict[int, Diagnosis]  # by row
    matches_nobody: bool = False  # which a ruined scan does too


@dataclass(frozen=True)
class Search:
    similarity: Similarity
    evidence: Evidence
    labels: Sequence[str]  # of each row's person

    def relabellings(self) -> list[Relabelling]:
        """The likeliest first. A scan that one explains is no evidence for another."""
        similarity, found = self.similarity, list[Relabelling]()
        values, rows = similarity.foreign
        plausible = values > self.evidence.between[0] + 2 * self.evidence.between[1]
        pairs = set()
        for row, number in np.argwhere(plausible).tolist():
            other = int(rows[row, number])
            if self._is_adrift(row, values[row, number]):
                found += [*self._swaps(row, other), self._move(row, other)]
            elif self._in_range(values[row, number]):
                pairs.add(tuple(sorted(similarity.people[[row, other]])))
        found += [each for pair in sorted(pairs) for each in self._one_person(*pair)]
        found = sorted((each for each in found if each.margin > 0), key=lambda each: -each.margin)
        kept, used = [], set[int]()
        for each in [*found, *self._strangers()]:
            if used.isdisjoint(each.claims) and used.isdisjoint(self._witnesses(each)):
                kept.append(each)
                used.update(each.claims)
        return kept

    def _witnesses(self, relabelling: Relabelling) -> set[int | None]:
        return {claim.other for claim in relabelling.claims.values()}

    def _is_adrift(self, row: int, foreign: float) -> bool:
        centre = self.evidence.between[0]
        return bool(self.similarity.own[0][row] - centre < _ANCHORED_FROM * (foreign - centre))

    def _in_range(self, value: float) -> bool:
        """Relatives are alike too, and scans with one artefact, but less than one person's."""
        (usual, spread), centre = self.evidence.within, self.evidence.between[0]
        return value > max(usual - _OWN_RANGE * spread, centre + _LEAST_SHARE * (usual - centre))

    def _bar(self, n_possible: float) -> float:
        return float(np.log(_ODDS * n_possible))

    def _gain(self, row: int, value: float) -> float:
        return self.evidence.of(value) - self.evidence.of(self.similarity.own[0][row])

    def _claim(self, row: int, other: int, ending: str = "") -> Diagnosis:
        similarity = self.similarity
        r, own = similarity.r(row, other), similarity.r(row, similarity.own[1][row])
        sentence = (
            f"it matches {{other}} (r = {r:.2f}), not the other scans of {self.labels[row]} "
            f"({own:.2f}){ending}"
        )
        return Diagnosis("mislabelled", sentence, {"r": r, "own": own}, other=other)

    def _move(self, row: int, other: int) -> Relabelling:
        similarity = self.similarity
        value = similarity.best(row, np.array([other]))[0]
        margin = self._gain(row, value) - self._bar(len(similarity.people) * len(similarity.scans))
        margin = margin if self._in_range(value) else -np.inf
        if self._is_adrift(other, value):
            claims = {a: self._claim(a, b, _EITHER) for a, b in ((row, other), (other, row))}
            return Relabelling(margin, claims)
        return Relabelling(
            margin, {row: self._claim(row, other, f", so it is probably of {self.labels[other]}")}
        )

    def _swaps(self, row: int, other: int) -> Iterator[Relabelling]:
        """With any scan of the other person that matches this row's siblings."""
        similarity = self.similarity
        value, siblings = similarity.best(row, np.array([other]))[0], similarity.siblings(row)
        for partner in similarity.siblings(other).tolist():
            back, match = similarity.best(partner, siblings)
            if not self._is_adrift(partner, back):
                continue
            margin = self._gain(row, value) + self._gain(partner, back)
            margin -= self._bar(len(similarity.people) ** 2 / 2)
            pairs = [(row, other), (partner, match)]
            names = " and ".join(sorted([self.labels[row], self.labels[other]]))
            ending = f", so {names} have probably swapped a scan"
            if len(siblings) == len(similarity.siblings(other)) == 1:
                pairs += [(other, row), (match, partner)]
                ending += "; with two scans each, it cannot be told which"
            yield Relabelling(margin, {a: self._claim(a, b, ending) for a, b in pairs})

    def _one_person(self, first: int, second: int) -> Iterator[Relabelling]:
        similarity = self.similarity
        own, others = similarity.scans[first], similarity.scans[second]
        cross = similarity.between(own, others)
        mean, rows = float(cross.mean()), np.concatenate([own, others]).tolist()
        if np.quantile(cross, 0.25) < mean / 2 or not self._in_range(mean):
            return
        if any(self._is_adrift(row, mean) for row in rows):
            return
        names = " and ".join(sorted([self.labels[own[0]], self.labels[others[0]]]))
        claims = {}
        for row in rows:
            match = similarity.best(row, others if row in own else own)[1]
            r = similarity.r(row, match)
            sentence = (
                f"it matches {{other}} (r = {r:.2f}) as one person's scans do, so {names} are "
                "probably one person, unless they are twins"
            )
            claims[row] = Diagnosis("mislabelled", sentence, {"r": r}, other=match)
        # The same two people are in every pair, so more pairs add only a little.
        gain = self.evidence.of(mean) * cross.size ** (1 / 4)
        yield Relabelling(gain - self._bar(len(similarity.scans) ** 2 / 2), claims)

    def _strangers(self) -> Iterator[Relabelling]:
        """Where everyone else matches their own person beyond doubt, a scan that does not."""
        similarity, (centre, spread) = self.similarity, self.evidence.between
        values, nearest = similarity.own
        for row in np.flatnonzero(values < centre + 3 * spread).tolist():
            margin = -self.evidence.of(values[row], poor_share=0) - self._bar(len(values))
            if margin > 0:
                pair = [row, int(nearest[row])] if len(similarity.siblings(row)) == 1 else [row]
                r = similarity.r(row, nearest[row])
                sentence = (
                    f"it does not match the other scans of {self.labels[row]} (r = {r:.2f}), as "
                    f"everyone else's do, nor anybody else's{_EITHER * (len(pair) > 1)}"
                )
                claim = Diagnosis("mislabelled", sentence, {"own": r})
                yield Relabelling(margin, dict.fromkeys(pair, claim), matches_nobody=True)
