"""Measuring whether neighbouring rows are alike, as the steps, frames or overlapping windows of a series are.

Rows that are sorted by class or by value are alike too, but no more than rows a little further apart. So each row's
neighbours are compared with those, and not with rows from anywhere.
"""

from dataclasses import dataclass

import numpy as np

from rfdistill.data.images import ImageSet

_PROBES, _PROBED_VALUES = 2000, 2**19  # the most rows that are compared with their neighbours, and values in them
_MAX_SIDE = 32  # to which pictures are thinned out
_FOLLOWED_COLUMNS = 128  # that are sought among the neighbour's columns
_SAME_VALUE = 0.9  # the correlation from which a column is taken to carry on in one of the neighbour's
_NEAR_SHARE = 1 / 150  # of the rows: "a little further" is once to twice this. It stays within a class of a few percent
# How often the neighbour must be the nearer one, for a series and for its likeness to last. Chance gives 1/2, and the
# edges of classes at most 2/3. Pictures that were collected together are a little alike, and frames far more.
_SERIES_WINS, _FRAME_WINS, _LASTING_WINS = 0.7, 0.9, 0.6
_MIN_GAIN = 0.01  # in variances, for a fifth of the rows: more than sorting by a value gives over so few rows


def measure_reach(examples: ImageSet) -> int:
    """Return the number of rows, a power of 2, over which the likeness of `examples` fades, or 0 if they are no series.

    The search ends at a sixteenth of the rows.
    """
    values = examples.pixels
    if examples.holds_images:
        step = -(-max(values.shape[2:]) // _MAX_SIDE)
        values = values[:, :, ::step, ::step]
    further, labels = max(3, round(_NEAR_SHARE * len(examples))), None
    if examples.labels is not None and (run := measure_label_runs(examples)) >= 3:
        further, labels = max(2, min(further, int(run) // 6)), examples.labels[examples.rows]
    series = _Series(values, examples.rows, labels)
    if series.count_wins(1, further) < (_FRAME_WINS if examples.holds_images else _SERIES_WINS):
        return 0
    reach = 2
    while reach < len(examples) / 16 and series.count_wins(reach, max(further, 2 * reach)) >= _LASTING_WINS:
        reach *= 2
    return reach


def measure_label_runs(examples: ImageSet) -> float:
    """Return how many consecutive examples share a label on average, which is 1 without labels."""
    if examples.labels is None:
        return 1.0
    return len(examples) / (1 + np.count_nonzero(np.diff(examples.labels[examples.rows])))


@dataclass(frozen=True)
class _Series:
    """The `rows` of `values` in their order. With `labels`, only rows of one class are compared."""

    values: np.ndarray
    rows: np.ndarray
    labels: np.ndarray | None

    def count_wins(self, lag: int, further: int) -> float:
        """Return how often a row is nearer to one `lag` rows away than to one `further` to twice that many away.

        Columns are compared with themselves, and with those that they carry on in, as the end of a window does in the
        start of the next. The larger share counts. It is 0 unless it is beyond chance.
        """
        random = np.random.default_rng(0)
        count = int(np.clip(_PROBED_VALUES // self.values[0].size, _PROBES // 10, _PROBES))
        probes = 2 * further + random.permutation(max(0, len(self.rows) - 4 * further))[:count]
        far = random.integers(further, 2 * further, len(probes))
        places = np.stack([probes - far, probes - lag, probes, probes + lag, probes + far])
        if self.labels is not None:
            places = places[:, (self.labels[places] == self.labels[places[2]]).all(0)]
        if places.shape[1] < 16:
            return 0.0
        x = self.values[self.rows[places]].reshape(*places.shape, -1).astype(np.float32)
        x = x[..., _find_unsorted_columns(x[3] - x[2], x[2])]
        if not x.shape[2]:
            return 0.0
        x = (x - x[2].mean(0)) / x[2].std(0)
        every = np.arange(x.shape[2])
        followed = every[np.linspace(0, len(every) - 1, min(len(every), _FOLLOWED_COLUMNS)).astype(int)]
        correlations = x[2].T @ x[3][:, followed] / x.shape[1]
        carried = correlations.max(0) > _SAME_VALUE
        return max(_count_wins(x, every, every), _count_wins(x, correlations.argmax(0)[carried], followed[carried]))


def _find_unsorted_columns(steps: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the mask `[D]` of the columns of `values` `[N, D]` that vary, and whose `steps` go both up and down.

    Rows in dictionary order, where each column breaks the ties of those before or after it, have none.
    """

    def go_one_way(signs: np.ndarray) -> np.ndarray:
        return np.abs(signs.sum(0)) > 0.8 * np.abs(signs).sum(0)

    def is_sorted_by_first(signs: np.ndarray) -> bool:
        first_changes = signs[np.arange(len(signs)), np.abs(signs).argmax(1)]
        return bool((signs[:, 0] == 0).mean() > 0.5 and go_one_way(first_changes))

    signs = np.sign(steps)
    is_dictionary = is_sorted_by_first(signs) or is_sorted_by_first(signs[:, ::-1])
    return (np.ptp(values, axis=0) > 0) & ~go_one_way(signs) & (not is_dictionary)


def _count_wins(x: np.ndarray, earlier: np.ndarray, later: np.ndarray) -> float:
    """Return how often the middle one of five rows `[5, N, D]` is nearer to an inner one than to an outer one, or 0.

    The columns `earlier` of the earlier row are compared with the columns `later` of the later one. Of the two sides
    the nearer counts, so that the edge of a class, which lies on one side only, does not.
    """
    if not len(earlier):
        return 0.0

    def measure(first: int, second: int) -> np.ndarray:
        return np.square(x[first][:, earlier] - x[second][:, later]).mean(1)

    gains = np.minimum(measure(0, 2), measure(2, 4)) - np.minimum(measure(1, 2), measure(2, 3))
    wins, losses = int((gains > 0).sum()), int((gains < 0).sum())
    is_clear = wins - losses > 4 * (wins + losses) ** 0.5 and np.quantile(gains, 0.8) > _MIN_GAIN
    return wins / (wins + losses) if is_clear else 0.0
