"""The combinations of parameters that the data determines, where it does not determine each.

They are the stiff directions of the posterior (Gutenkunst and others, 2007), looked for in the
smallest sets of loose parameters that have one: as a product of powers, and as a weighted sum.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from botwin.problem.ranges import Array, Space

_LOOSE = 0.1  # of its prior's standard deviation, which a loose parameter still has
_NARROWER = 0.15  # than its least uncertain term, which a combination must be
_ROUNDING = 1.2  # times its standard deviation, which simple weights may cost
_LARGEST, _MOST_LOOSE = 4, 12  # parameters in a combination, and of which any are tried


@dataclass(frozen=True)
class Combination:
    """A product or a sum that is much better known than its terms.

    Attributes:
        names: Its parameters.
        formula: How it is written.
        median: Its value.
        deviation: Its standard deviation.
        product: Whether it is a product, whose error is best given as a share.
    """

    names: tuple[str, ...]
    formula: str
    median: float
    deviation: float
    product: bool

    def __str__(self) -> str:
        error = f"±{self.deviation:.2g}"
        if self.product:
            error = f"{100 * self.deviation / abs(self.median):.2g}%"
        *others, last = self.names
        return (
            f"Of {', '.join(others)} and {last}, the data determines only {self.formula}, to "
            f"{error} (one standard deviation): it is {self.median:.4g}."
        )


def determined(space: Space, theta: Array) -> list[Combination]:
    """Return the combinations that ``g x p`` posterior draws in the unit cube show."""
    kept = theta.std(0) * np.sqrt(space.prior_precision) * ~space.periodic
    loose = [space.free[i] for i in sorted(np.argsort(-kept)[:_MOST_LOOSE]) if kept[i] > _LOOSE]
    columns, found = space.from_cube(theta), list[Combination]()
    for size in range(2, _LARGEST + 1):
        for names in combinations(loose, size):
            if not any(set(each.names) <= set(names) for each in found):
                forms = sorted(_forms(names, columns), key=lambda pair: pair[0])
                found += [each for narrowness, each in forms[:1] if narrowness < _NARROWER]
    return _independent(found, columns)


def _forms(
    names: Sequence[str], columns: Mapping[str, Array]
) -> Iterator[tuple[float, Combination]]:
    """Yield the narrowest product and sum, each with its deviation over its narrowest term's."""
    values = np.column_stack([columns[name] for name in names])
    for product in (True, False) if (values > 0).all() else (False,):
        terms = np.log(values) if product else values
        weights = _stiffest(terms)
        combined = terms @ weights
        narrowness = combined.std() / (abs(weights) * terms.std(0) + 1e-300).min()
        combined = np.exp(combined.clip(-700, 700)) if product else combined
        formula = (_product if product else _sum)(names, weights)
        median, deviation = float(np.median(combined)), float(combined.std())
        yield narrowness, Combination(tuple(names), formula, median, deviation, product)


def _stiffest(terms: Array) -> Array:
    """Return the weights of least variance for ``g x k`` terms, as simple as costs little."""
    direction = np.linalg.eigh(np.corrcoef(terms.T))[1][:, 0] / terms.std(0)
    direction *= np.sign(direction[0]) or 1.0
    for weights in (direction / max(each, 1e-300) for each in abs(direction)):
        simple = np.round(2 * weights) / 2
        costs_little = (terms @ simple).std() < _ROUNDING * (terms @ weights).std()
        if abs(simple).min() == 1 and costs_little:
            return simple
    return direction / max(direction[0], 1e-12 * abs(direction).max())


def _independent(found: list[Combination], columns: Mapping[str, Array]) -> list[Combination]:
    """Drop each combination whose parameters the earlier ones have already tied together."""
    kept: list[Combination] = []
    tied = {name: {name} for name in columns}
    for each in found:
        if not set(each.names) <= tied[each.names[0]]:
            kept.append(each)
            if len(each.names) == 2:
                both = tied[each.names[0]] | tied[each.names[1]]
                tied |= dict.fromkeys(both, both)
    return kept


def _product(names: Sequence[str], powers: Array) -> str:
    factors = [
        n if abs(k) == 1 else f"{n}^{abs(k):.3g}" for n, k in zip(names, powers, strict=True)
    ]
    above = "·".join(each for each, k in zip(factors, powers, strict=True) if k > 0)
    below = [each for each, k in zip(factors, powers, strict=True) if k <= 0]
    if not below:
        return above
    return f"{above}/{below[0]}" if len(below) == 1 else f"{above}/({'·'.join(below)})"


def _sum(names: Sequence[str], weights: Array) -> str:
    terms = [
        f"{'+' if k > 0 else '−'} {name if abs(k) == 1 else f'{abs(k):.4g}·{name}'}"
        for name, k in zip(names, weights, strict=True)
    ]
    return " ".join(terms).removeprefix("+ ")
