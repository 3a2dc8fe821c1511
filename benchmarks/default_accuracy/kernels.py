"""The oracle's integrals, all by the trapezoid rule.

That rule converges geometrically for smooth integrands, so a step only has to resolve the narrowest
feature: the peak of the posterior, or the wall where a row's likelihood falls to zero. Every step
is divided by ``Rows.fineness``, and repeating an integral on a finer grid measures its error.
The kernels share a file because numba's cache does not notice changes in another.
"""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from designs import FAMILIES
from numba import njit
from scipy import special

LOGIT, PROBIT, CLOGLOG, POISSON = range(4)
TABLE_END = 40
TABLE_DENSITY = 256
STATE_END = 7.5  # of the grid for a standardised series
BAND = 24  # points that one half of a transition reaches
HOPELESS = -1e9  # a log-integrand so low that rounding hides its shape
SMALL_COUNT = 4  # a larger one gets a grid of its own

FAST = {"reassoc", "contract", "arcp", "nsz"}
kernel = njit(cache=True, fastmath=FAST, error_model="numpy")
inlined = njit(inline="always", fastmath=FAST, error_model="numpy")


class Rows(NamedTuple):
    """The outcomes, and what their densities need."""

    family: int
    y: np.ndarray
    log_y: np.ndarray
    table: np.ndarray
    fineness: float

    @classmethod
    def of(cls, family: str, data: pd.DataFrame, fineness: float = 1.0) -> "Rows":
        y = np.array(data["y"], float)
        code = FAMILIES.index(family)
        return cls(code, y, np.log(np.maximum(y, 1)), _success_table(code), fineness)

    def saturated(self) -> float:
        """The log-likelihood of a perfect fit, which the kernels leave out."""
        if self.family != POISSON:
            return 0.0
        return float(np.sum(self.y * self.log_y - self.y - special.gammaln(self.y + 1)))


def offsets(*keys: pd.Series) -> np.ndarray:
    """Where each run of equal keys starts, and where the last one ends."""
    changes = np.diff(np.column_stack(keys), axis=0).any(axis=1)
    return np.flatnonzero(np.r_[True, changes, True])


def _success_table(family: int) -> np.ndarray:
    """The log-probability of a one and three derivatives, for Taylor's expansion."""
    index = np.linspace(-TABLE_END, TABLE_END, 2 * TABLE_END * TABLE_DENSITY + 1)
    if family == LOGIT:
        value = special.log_expit(index)
        first = special.expit(-index)
        second = -first * special.expit(index)
    elif family == PROBIT:
        value = special.log_ndtr(index)
        first = np.exp(-(index**2) / 2 - value) / math.sqrt(2 * math.pi)
        second = -first * (first + index)
    else:
        rate = np.exp(index)
        value = np.log(-np.expm1(-rate))
        first = np.exp(index - rate - value)
        second = np.minimum(first * (1 - rate - first), 0)
    return np.column_stack([value, first, second, np.gradient(second, index)])


@inlined
def density(
    family: int, y: float, log_y: float, table: np.ndarray, index: float
) -> tuple[float, float, float]:
    """A row's log-density, its derivative in the index, and its information."""
    if family >= CLOGLOG and y == 0:
        rate = math.exp(min(index, 200.0))
        return -rate, -rate, rate
    if family == POISSON:
        gap = min(index - log_y, 200.0)
        excess = math.expm1(gap) if y > 100 else math.exp(gap) - 1
        return y * (gap - excess), -y * excess, y * (1 + excess)
    sign = 2 * y - 1
    inside = min(max(sign * index, -TABLE_END), TABLE_END)
    entry = np.uint64((inside + TABLE_END) * TABLE_DENSITY + 0.5)
    gap = sign * index - (entry / TABLE_DENSITY - TABLE_END)
    first = table[entry, 1]
    second = table[entry, 2]
    third = table[entry, 3]
    value = table[entry, 0] + gap * (first + gap * (second / 2 + gap * third / 6))
    return value, sign * (first + gap * (second + gap * third / 2)), -second - gap * third


@inlined
def wall_width(family: int, rows: int) -> float:
    """The step in the index that resolves the fall of so many equal outcomes' likelihood."""
    if family == PROBIT:
        return 0.8 / math.sqrt(1 + 2 * math.log(rows))
    if family == LOGIT:
        return 0.6 + 0.35 / rows
    return 0.55


@inlined
def negligible(family: int) -> float:
    """How far below its peak a log-integrand is cut. Large counts magnify the scores' tails."""
    return 27.0 if family == POISSON else 20.0


@inlined
def bracketed(
    point: float, step: float, sd: float, low: float, high: float
) -> tuple[float, float, float]:
    """Newton's step on a concave function, or bisection where it would overshoot."""
    if step > 0:
        low = point
    else:
        high = point
    point += step / max(1.0, abs(step) * sd / 3)
    if not low <= point <= high:
        point = (low + high) / 2
    return point, low, high


@kernel
def group_mode(
    rows: Rows,
    index: np.ndarray,
    loading: np.ndarray,
    span: tuple[int, int],
    shift: float,
    sd: float,
    mode: float,
) -> tuple[float, float, float, float]:
    """The mode of a standardised effect, with the log-integrand, score and information there."""
    family, y, log_y, table, _ = rows
    low = -np.inf
    high = np.inf
    for _ in range(200):
        value = -(mode**2) / 2
        score = 0.0
        information = 0.0
        for i in range(np.uint64(span[0]), np.uint64(span[1])):
            at = index[i] + shift + sd * mode * loading[i]
            terms = density(family, y[i], log_y[i], table, at)
            value += terms[0]
            score += terms[1] * loading[i]
            information += terms[2]
        curvature = 1 + sd**2 * information
        step = (sd * score - mode) / curvature
        if step**2 * curvature < 1e-3:
            break
        mode, low, high = bracketed(mode, step, sd, low, high)
    return mode + step, value, score - information * sd * step, information


@inlined
def group_step(rows: Rows, size: int, sd: float, information: float) -> float:
    precision = 1 + sd**2 * (information + wall_width(rows.family, size) ** -2)
    return (0.8 if rows.family == POISSON else 1.0) / math.sqrt(precision) / rows.fineness


@kernel
def group_integrals(
    rows: Rows,
    index: np.ndarray,
    loading: np.ndarray,
    groups: np.ndarray,
    shift: float,
    sd: float,
    modes: np.ndarray,
) -> float:
    """The log-likelihood of groups with one normal effect each. Updates the guesses `modes`."""
    family, y, log_y, table, _ = rows
    total = 0.0
    for group in range(len(groups) - 1):
        span = (groups[group], groups[group + 1])
        mode, peak, _, information = group_mode(rows, index, loading, span, shift, sd, modes[group])
        if not peak > HOPELESS:
            return -np.inf
        modes[group] = mode
        step = group_step(rows, span[1] - span[0], sd, information)
        mass = 0.0
        for stride in (step, -step):
            node = mode + stride / 2
            value = 0.0
            while value > -negligible(family) and abs(node - mode) < 12:
                value = -(node**2) / 2 - peak
                for i in range(np.uint64(span[0]), np.uint64(span[1])):
                    at = index[i] + shift + sd * node * loading[i]
                    value += density(family, y[i], log_y[i], table, at)[0]
                mass += math.exp(value)
                node += stride
        total += peak + math.log(mass * step / math.sqrt(2 * math.pi))
    return total


@kernel
def group_scores(
    rows: Rows,
    index: np.ndarray,
    groups: np.ndarray,
    sd: float,
    modes: np.ndarray,
) -> tuple[float, float, np.ndarray, np.ndarray]:
    """That log-likelihood, its derivatives in `sd` and each index, and rows' mean information."""
    family, y, log_y, table, _ = rows
    loading = np.ones(len(y))
    scores = np.zeros(len(y))
    weights = np.zeros(len(y))
    node_scores = np.empty(len(y))
    node_weights = np.empty(len(y))
    total = 0.0
    sd_score = 0.0
    for group in range(len(groups) - 1):
        span = (groups[group], groups[group + 1])
        members = range(np.uint64(span[0]), np.uint64(span[1]))
        mode, peak, _, information = group_mode(rows, index, loading, span, 0.0, sd, modes[group])
        if not peak > HOPELESS:
            return -np.inf, 0.0, scores, weights
        modes[group] = mode
        step = group_step(rows, span[1] - span[0], sd, information)
        mass = 0.0
        moment = 0.0
        for stride in (step, -step):
            node = mode + stride / 2
            value = 0.0
            while value > -negligible(family) and abs(node - mode) < 12:
                value = -(node**2) / 2 - peak
                score = 0.0
                for i in members:
                    terms = density(family, y[i], log_y[i], table, index[i] + sd * node)
                    value += terms[0]
                    score += terms[1]
                    node_scores[i] = terms[1]
                    node_weights[i] = terms[2]
                height = math.exp(value)
                mass += height
                moment += height * node * score
                for i in members:
                    scores[i] += height * node_scores[i]
                    weights[i] += height * node_weights[i]
                node += stride
        for i in members:
            scores[i] /= mass
            weights[i] /= mass
        sd_score += moment / mass
        total += peak + math.log(mass * step / math.sqrt(2 * math.pi))
    return total, sd_score, scores, weights


@kernel
def outer_mode(
    rows: Rows,
    index: np.ndarray,
    loading: np.ndarray,
    groups: np.ndarray,
    sds: tuple[float, float],
    modes: np.ndarray,
) -> tuple[float, float]:
    """An outer effect at the joint mode with its inner ones, and the curvature of its profile."""
    inner_sd, sd = sds
    mode = 0.0
    low = -np.inf
    high = np.inf
    for _ in range(200):
        slope = -mode
        curvature = 1.0
        for group in range(len(modes)):
            span = (groups[group], groups[group + 1])
            found = group_mode(rows, index, loading, span, sd * mode, inner_sd, modes[group])
            modes[group], _, score, information = found
            slope += sd * score
            curvature += sd**2 * information / (1 + inner_sd**2 * information)
        if slope**2 < 1e-3 * curvature:
            break
        mode, low, high = bracketed(mode, slope / curvature, sd, low, high)
    return mode, curvature


@kernel
def nested_integrals(
    rows: Rows, index: np.ndarray, inner: np.ndarray, outer: np.ndarray, sds: tuple[float, float]
) -> float:
    """The log-likelihood of two levels. `outer` holds offsets into `inner`."""
    inner_sd, sd = sds
    loading = np.ones(len(index))
    total = 0.0
    for block in range(len(outer) - 1):
        groups = inner[outer[block] : outer[block + 1] + 1]
        modes = np.zeros(len(groups) - 1)
        mode, curvature = outer_mode(rows, index, loading, groups, sds, modes)
        # The inner effects blur the wall.
        wall = math.hypot(wall_width(rows.family, groups[-1] - groups[0]), inner_sd / 4)
        step = 0.9 / math.sqrt(curvature + (sd / wall) ** 2) / rows.fineness
        log_mass = -np.inf
        for stride in (step, -step):
            guesses = modes.copy()
            node = mode + stride / 2
            value = np.inf
            while value > log_mass - 20 and abs(node - mode) < 12:
                value = group_integrals(rows, index, loading, groups, sd * node, inner_sd, guesses)
                value -= node**2 / 2
                log_mass = np.logaddexp(log_mass, value)
                node += stride
        total += log_mass + math.log(step / math.sqrt(2 * math.pi))
    return total


@kernel
def normal_bands(centres: np.ndarray, sd: float, step: float) -> tuple[np.ndarray, np.ndarray]:
    """Normal densities on BAND points of the midway grid, and the first of those points."""
    firsts = np.empty(len(centres), np.uint64)
    bands = np.empty((len(centres), BAND))
    stride = step / sd
    decay = math.exp(-(stride**2))
    for j, centre in enumerate(centres):
        place = (centre + STATE_END) / step + 1
        firsts[j] = int(place)
        gap = (int(place) - place + 1 - BAND // 2) * stride
        height = math.exp(-(gap**2) / 2) / (sd * math.sqrt(2 * math.pi))
        ratio = math.exp(-stride * (gap + stride / 2))
        for k in range(BAND):
            bands[j, k] = height
            height *= ratio
            ratio *= decay
    return firsts, bands


@kernel
def state_grid(
    ends: tuple[float, float], step: float, phi: float, midway_step: float
) -> tuple[np.ndarray, float, tuple[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]:
    """Nodes for the state, their step, and the half transitions that reach and leave them."""
    nodes = np.arange(max(ends[0], -STATE_END), min(ends[1], STATE_END), step)
    half_sd = math.sqrt((1 - phi**2) / 2)
    reaching = normal_bands(nodes, half_sd, midway_step)
    return nodes, step, reaching, normal_bands(phi * nodes, half_sd, midway_step)


@kernel
def series_filter(
    rows: Rows, index: np.ndarray, times: np.ndarray, series: np.ndarray, sd: float, phi: float
) -> float:
    """The log-likelihood of autoregressions of marginal `sd`. `series` holds offsets into `times`.

    Each innovation is added in two halves. Midway the density is smooth and lives on a coarse grid,
    so a time with a sharp likelihood can have fine nodes of its own at little cost.
    """
    family, y, log_y, table, fineness = rows
    midway_step = 0.5 * math.sqrt(1 - phi**2) / min(fineness, 1.2)
    size = np.diff(times).max()
    precision = (1 + 2 * phi**2) / (1 - phi**2) + (sd / wall_width(family, size)) ** 2
    information = (0.25 * size, 0.64 * size, 0.65 * size, 1.0 * SMALL_COUNT)[family]
    common_step = 1 / math.sqrt(precision + sd**2 * information) / fineness
    common = state_grid((-STATE_END, STATE_END), common_step, phi, midway_step)
    before = np.zeros(int(2 * STATE_END / midway_step) + BAND + 3)
    after = np.zeros_like(before)
    total = 0.0
    for one in range(len(series) - 1):
        for time in range(series[one], series[one + 1]):
            members = range(np.uint64(times[time]), np.uint64(times[time + 1]))
            grid = common
            count = y[times[time] : times[time + 1]].sum()
            if family == POISSON and count > SMALL_COUNT and sd > 0:
                centre = math.log(count / np.exp(index[times[time] : times[time + 1]]).sum())
                reach = 8 / math.sqrt(count)
                ends = ((centre - reach - 25 / count) / sd, (centre + reach) / sd)
                step = 0.9 / math.sqrt(precision + sd**2 * count) / fineness
                grid = state_grid(ends, step, phi, midway_step)
            nodes, step, (sources, reaching), (targets, leaving) = grid
            after[:] = 0
            mass = 0.0
            for j in range(len(nodes)):
                if time == series[one]:
                    height = math.exp(-(nodes[j] ** 2) / 2) / math.sqrt(2 * math.pi)
                else:
                    height = 0.0
                    source = sources[j]
                    for k in range(np.uint64(BAND)):
                        height += reaching[j, k] * before[source + k]
                if height < 1e-30:
                    continue
                value = 0.0
                for i in members:
                    value += density(family, y[i], log_y[i], table, index[i] + sd * nodes[j])[0]
                if value < -40.0 * len(members):
                    continue
                height *= math.exp(value) * step
                mass += height
                target = targets[j]
                for k in range(np.uint64(BAND)):
                    after[target + k] += height * leaving[j, k]
            if mass < 1e-290:
                return -np.inf
            total += math.log(mass)
            scale = midway_step / mass
            for k in range(len(before)):
                before[k] = after[k] * scale
    return total
