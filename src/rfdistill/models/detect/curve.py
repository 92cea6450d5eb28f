"""Measuring a diffusion model's noise levels from the network alone.

The best denoiser for a noise level is the one that was trained for it. So real samples are noised to known levels,
and the timestep with the least risk at each is that level's. A smooth curve through those gives the betas.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from rfdistill.errors import UserError
from rfdistill.flow import keys
from rfdistill.flow.path import Interpolant
from rfdistill.models.convention import Convention
from rfdistill.models.detect.fit import CURVE_TIMES, FEW_IMAGES
from rfdistill.models.detect.risk_meter import RiskMeter
from rfdistill.models.detect.timing import DDPM_PREDICTIONS, ROUND_NUMBERS, measure_predictions, merge
from rfdistill.models.schedule import BETAS, to_betas

# ln(σ/α) of each level. The last is all but pure noise, and its timestep is where the schedule ends.
_LEVELS = np.array([-3.0, -2.3, -1.7, -1.1, -0.55, 0.0, 0.5, 1.0, 1.5, 2.0, 2.5, 3.0, 6.0])
# ln(−ln α²), in which the logarithm of a timestep is nearly straight, since −ln α² is about the sum of the betas.
_POSITIONS = np.log(np.log1p(np.exp(2 * _LEVELS)))
_STIFFNESS = 0.03  # the cost of bending the curve, against that of raising the logarithm of a level's risk
_NEAR_END = 0.08  # in the logarithm of the timestep
_STEP_RISE = 0.1  # of the logarithm of the risk, from one timestep that is tried to the next
_LENGTHS = (0.35, 0.6, 1, 2, 4, *(8 * 1.5**power for power in range(16)))  # from a fraction to 3,500 timesteps
_CONTINUOUS_TIMESTEPS = 1000  # into which a time that is no count, such as a fraction, is divided
_LEAST_COUNT = 8  # a time that stays below this is no count


@dataclass(frozen=True)
class Round:
    """One search at every level: `tries` timesteps, at most `spacing` apart in logarithm, on `pairs` of samples."""

    tries: int
    spacing: float
    pairs: int


# At 13 levels, that is 1,404 and 5,200 forward passes of one sample.
ROUGH, FINE = (Round(9, 0.2, 6),), (Round(7, 0.09, 10), Round(5, 0.045, 10), Round(5, 0.045, 16))


def scan_lengths(meter: RiskMeter, start: Convention, time_table: int | None, count: int) -> dict[Convention, Tensor]:
    """Return the risks of `count` images under one smooth curve, stretched to each length that a time may have.

    That finds the size of the network's timesteps and what it predicts, from which `measure_curve` can begin.
    `time_table` is the number of rows of the table that the network looks its timestep up in, if any.
    """
    angles = torch.arange(1, _CONTINUOUS_TIMESTEPS + 1) * math.pi / 2 / (_CONTINUOUS_TIMESTEPS + 1)
    curve = replace(start, name="data_to_noise", schedule=BETAS, betas=to_betas(angles.cos() ** 2))
    lengths = {float(min(length, time_table or math.inf)) for length in _LENGTHS}
    stretched = (replace(curve, timesteps=_CONTINUOUS_TIMESTEPS, time_scale=length) for length in lengths)
    return merge(measure_predictions(meter, timing, DDPM_PREDICTIONS, count, CURVE_TIMES) for timing in stretched)


def measure_curve(
    meter: RiskMeter, start: Convention, rounds: tuple[Round, ...], time_table: int | None, timesteps: int | None = None
) -> Convention | None:
    """Return the DDPM convention `start` with the noise levels that `rounds` measure, beginning from its own.

    `timesteps` is their number, if the user states it. Returns None if the network's time does not follow the noise.
    """
    is_count = start.time_scale >= _LEAST_COUNT
    unit = 1.0 if is_count else start.time_scale / _CONTINUOUS_TIMESTEPS
    times = torch.tensor(1 / (1 + np.exp(_LEVELS)), dtype=torch.float32)
    # The curve is ln(1 + timestep) at each level.
    curve = np.log1p(replace(start, min_gap=0.0).to_timestep(times).double().numpy() / unit)
    highest = math.log(time_table / unit) if time_table else math.inf
    widest = np.full(len(_LEVELS), np.inf)
    for index, search in enumerate(rounds):
        spacing = np.minimum(widest, search.spacing)
        offsets = spacing[:, None] * (np.arange(search.tries) - search.tries // 2)
        tried = np.minimum(np.maximum(curve, -offsets[:, 0]), highest - offsets[:, -1])[:, None] + offsets
        risks = _measure_risks(meter, start, unit * np.expm1(tried), search.pairs, index)
        best, sharpness = np.array([_locate_minimum(*row) for row in zip(tried, np.log(risks), strict=True)]).T
        # A sharp minimum is a parabola only nearby.
        widest = np.maximum(np.sqrt(_STEP_RISE / (sharpness + 1e-9)), spacing / 3)
        # A level beyond either end of the schedule finds that end, and says nothing of the curve.
        weights = np.where((best > spacing) & (best < best[-1] - spacing / 2) & (sharpness > 1e-4), sharpness, 0)
        if np.count_nonzero(weights) < 3:
            return None
        curve = np.append(_smooth(_POSITIONS, best, weights)[:-1].clip(0, best[-1]), best[-1])
    positions = _POSITIONS
    if start.prediction == "noise":  # it is divided by α, so the last level matters most
        positions, best, weights = _pin_end(meter, start, unit, best, weights)
    count = max(2, round(math.exp(best[-1])))
    if is_count:
        count = _settle_length(count, timesteps, time_table)
    smooth = _smooth(positions, best, weights)
    positions = _extrapolate(np.log(np.arange(1, count + 1)), smooth, positions).clip(max=_POSITIONS[-1] + 1)
    betas = to_betas(torch.tensor(np.exp(-np.exp(positions))))
    return replace(start, schedule=BETAS, timesteps=count, time_scale=count * unit, betas=betas)


def _pin_end(
    meter: RiskMeter, convention: Convention, unit: float, best: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the positions, `best` and `weights` of the levels, with the last where a noise predictor's schedule ends.

    Noisier levels all find about the last timestep, so the risk cannot tell which is its own. But on pure noise the
    network predicts −(α/σ)·(the mean sample) on average. That is compared between the end and a level well inside.
    If the mean is too near 0 for that, the curve is only carried on from well inside.
    """
    is_well_inside = (weights > 0) & (best < best[-1] - _NEAR_END)
    if is_well_inside.sum() < 3:
        return _POSITIONS, best, weights
    known = np.flatnonzero(is_well_inside)[-1]
    data, labels = meter.encode_images(convention)[: 2 * FEW_IMAGES], meter.labels
    rows, noise = torch.arange(len(data)).repeat(2), keys.draw_noise(("end",), range(len(data)), data.shape[1:])

    def measure_signal(level: int) -> Tensor:
        """Return how much of each sample the output for pure noise holds, at the timestep of a `level`."""
        x, told = torch.cat([noise, -noise]), torch.full((len(rows),), unit * math.expm1(best[level]))
        output = meter.predict_as_given(convention, Interpolant(x, told, x, None if labels is None else labels[rows]))
        return -(output * data[rows]).view(2, len(data), -1).sum((0, 2))

    inside, end = measure_signal(known), measure_signal(-1)
    if not (inside.mean() > 5 * inside.std() / len(inside) ** 0.5 and end.mean() < inside.mean()):
        return _POSITIONS, best, np.where(is_well_inside, weights, 0)
    last = min(_LEVELS[known] - math.log(max(float(end.mean() / inside.mean()), 1e-6)), _LEVELS[-1])
    is_kept = (last - 0.2 > _LEVELS) | (_LEVELS[known] >= _LEVELS)
    positions = np.append(_POSITIONS[is_kept], math.log(math.log1p(math.exp(2 * last))) + 1e-3)
    return positions, np.append(best[is_kept], best[-1]), np.append(weights[is_kept], weights.max())


def _settle_length(measured: int, stated: int | None, time_table: int | None) -> int:
    """Return the number of timesteps: the `stated`, a table's rows or a round number, if the `measured` bears it out.

    That falls a little short, since a network is at its worst at the edge of what it was trained on. It falls far short
    where a schedule's last timesteps are all but pure noise.
    """
    if stated and measured > 1.5 * stated:
        raise UserError(f"The teacher has about {measured} timesteps, and not teacher.timesteps={stated}: unset it.")
    if stated and stated < 1.3 * measured:
        return stated
    if time_table and time_table < 1.1 * measured:
        return time_table
    return next((count for count in ROUND_NUMBERS if measured <= count < 1.05 * measured), measured)


def _measure_risks(
    meter: RiskMeter, convention: Convention, timesteps: np.ndarray, pairs: int, draw: int
) -> np.ndarray:
    """Return the risk `[levels, tries]` of the network's own prediction, when it is told each of `timesteps`.

    Each sample is noised with opposite signs. That cancels most of the chance in the risk where the signal is faint.
    """
    points, labels = meter.encode_images(convention), meter.labels
    risks = np.empty(timesteps.shape)
    for level, tried in enumerate(timesteps):
        rows = ((torch.arange(pairs) + pairs * level) % len(points)).repeat(2 * len(tried))
        noise = keys.draw_noise(("curve", draw, level), range(pairs), points.shape[1:])
        data, noise = points[rows], torch.cat([noise, -noise] * len(tried))
        alpha = (1 + math.exp(2 * _LEVELS[level])) ** -0.5
        sigma = math.sqrt(1 - alpha**2)
        target = {"noise": noise, "data": data, "v": alpha * noise - sigma * data}[convention.prediction]
        told = torch.tensor(tried, dtype=torch.float32).clamp(min=0).repeat_interleave(2 * pairs)
        batch = Interpolant(alpha * data + sigma * noise, told, target, None if labels is None else labels[rows])
        errors = (meter.predict_as_given(convention, batch) - target).double().square().view(len(tried), -1).mean(1)
        risks[level] = errors.nan_to_num(1e30, 1e30).clamp(min=1e-30).numpy()
    return risks


def _locate_minimum(x: np.ndarray, y: np.ndarray) -> tuple[float, float]:
    """Return where the values `y` at the evenly spaced `x` are least, and their curvature there, by a parabola."""
    lowest = int(y.argmin())
    centre = min(max(lowest, 1), len(x) - 2)
    near = slice(centre - 1, centre + 2)
    curvature, slope, _ = np.polyfit(x[near] - x[centre], y[near], 2)
    if curvature <= 1e-9:
        return x[lowest], float(np.ptp(y) / np.ptp(x) ** 2)
    return float(np.clip(x[centre] - slope / (2 * curvature), x[0], x[-1])), curvature


def _smooth(positions: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the rising curve over `positions` that is near `values` by these `weights`, and bends little."""
    slopes = np.diff(np.eye(len(values)), axis=0) / np.diff(positions)[:, None]
    bends = np.diff(slopes, axis=0)
    stiffness = _STIFFNESS * np.median(weights[weights > 0])
    curve = np.linalg.solve(np.diag(weights) + stiffness * bends.T @ bends, weights * values)
    least_rise = 0.003 * positions
    return np.maximum.accumulate(curve - least_rise) + least_rise


def _extrapolate(x: np.ndarray, known_x: np.ndarray, known_y: np.ndarray) -> np.ndarray:
    """Interpolate at `x`, and go on straight beyond the known points.

    Below them −ln α² grows at most as the square of the timestep, as it does with betas that rise linearly from 0.
    """
    first, last = (np.diff(known_y) / np.diff(known_x))[[0, -1]]
    beyond = min(first, 2.0) * np.minimum(x - known_x[0], 0) + last * np.maximum(x - known_x[-1], 0)
    return np.interp(x, known_x, known_y) + beyond
